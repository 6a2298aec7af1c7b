# The relay alone, on a real interface of a Linux host:
#   INTERFACE=eth1 SETTINGS=./my-bay.toml docker compose -f docker-compose.lab.yml up --build
# Host networking keeps VLAN tags and multicast as they are. The page and MMS listen on the host's loopback.
version: "3.9"

services:
  ied:
    build:
      context: .
      args:
        BASE: ${BASE:-python:3.11-slim}
    command: ied run --config /settings/bay.toml --interface ${INTERFACE:?name the interface that is on the process bus} --data /data --mms 10102 --priority 50 --lock-memory
    network_mode: host
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    cap_add: [NET_RAW, SYS_NICE, IPC_LOCK, DAC_OVERRIDE] # the last, to read settings that only their owner may
    security_opt: ["no-new-privileges:true"]
    environment:
      IED_TOKEN: ${IED_TOKEN:-}
    volumes: ["${SETTINGS:-./configs/ied.toml}:/settings/bay.toml:ro", "data:/data", /cache]
    restart: unless-stopped
    stop_grace_period: 70s # to finish the last trip's report
    healthcheck:
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8061); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
      interval: 5s
      timeout: 5s
      start_period: 180s

volumes:
  data: {}
