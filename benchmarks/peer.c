/* The peers that our speed is compared with.
 *
 *   peer respond INTERFACE     reads every SV frame, and answers a marked one with a GOOSE-sized frame.
 *                              After a frame that is marked as a pickup, it polls until it has answered.
 *   peer decode LIBRARY        times libiec61850's subscriber on one frame from standard input
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

static unsigned char frame[2048];
static size_t length;
static volatile long total, samples;

static int respond(const char *interface) {
    unsigned char answer[240] = {0x01, 0x0c, 0xcd, 0x01, 0x00, 0x01, 0x02, 0, 0, 0, 0, 0x0c, 0x88, 0xb8};
    struct sockaddr_ll address = {AF_PACKET, htons(0x88ba), (int)if_nametoindex(interface)};
    int link = socket(AF_PACKET, SOCK_RAW, 0), size = 1 << 27;
    setsockopt(link, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof size);
    if (bind(link, (struct sockaddr *)&address, sizeof address)) return perror("bind"), 1;
    puts("responding");
    fflush(stdout);
    for (int polling = 0;;) {
        if (recv(link, frame, sizeof frame, polling ? MSG_DONTWAIT : 0) <= 21 || !frame[21]) continue;
        polling = frame[21] == 2;
        if (!polling) send(link, answer, sizeof answer, 0);
    }
}

/* These take the place of the library's own socket, so that only its decoding is timed. */
void *Ethernet_createSocket(void) { return frame; }
void Ethernet_setProtocolFilter(void) {}
void Ethernet_setMode(void) {}
void Ethernet_addMulticastAddress(void) {}
int Ethernet_receivePacket(void *link, unsigned char *buffer, int size) { return memcpy(buffer, frame, length), length; }

static int32_t (*value_of)(void *, int);
static uint16_t (*quality_of)(void *, int), (*count_of)(void *);

static void on_sample(void *subscriber, void *parameter, void *asdu) {
    long sum = count_of(asdu);
    for (int channel = 0; channel < 8; channel++) sum += value_of(asdu, 8 * channel) + quality_of(asdu, 8 * channel + 4);
    total += sum, samples++;
}

static int decode(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    if (!library) return puts(dlerror()), 1;
#define CALL(name) ((void *(*)())dlsym(library, name))
    length = fread(frame, 1, sizeof frame, stdin);
    value_of = dlsym(library, "SVSubscriber_ASDU_getINT32");
    quality_of = dlsym(library, "SVSubscriber_ASDU_getQuality");
    count_of = dlsym(library, "SVSubscriber_ASDU_getSmpCnt");
    void *receiver = CALL("SVReceiver_create")(), *subscriber = CALL("SVSubscriber_create")(NULL, 0x4000);
    CALL("SVSubscriber_setListener")(subscriber, on_sample, NULL);
    CALL("SVReceiver_addSubscriber")(receiver, subscriber);
    CALL("SVReceiver_startThreadless")(receiver);
    void *(*tick)() = CALL("SVReceiver_tick");
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int n = 0; n < 1000000; n++) tick(receiver);
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%f\n", ((end.tv_sec - start.tv_sec) * 1e9 + (end.tv_nsec - start.tv_nsec)) / 1e6);
    return samples != 1000000;
}

int main(int count, char **arguments) {
    return count != 3 ? 2 : strcmp(arguments[1], "respond") ? decode(arguments[2]) : respond(arguments[2]);
}
