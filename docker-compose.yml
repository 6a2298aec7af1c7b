# The simulator and the relay on a private process bus. The pages are on http://127.0.0.1:8061 (relay) and
# :8062 (simulator); the logs give each address with its token.
version: "3.9"

x-locked-down: &locked-down
  build:
    context: .
    args:
      BASE: ${BASE:-python:3.11-slim}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  cap_add: [NET_RAW]
  security_opt: ["no-new-privileges:true"]
  environment:
    IED_TOKEN: ${IED_TOKEN:-}

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 180s

services:
  ied:
    <<: *locked-down
    command: ied run --config ${CONFIG:-ied} --interface subnet:198.18.61.0/24 --data /data --web 0.0.0.0:8061 --mms 0.0.0.0:10102
    networks: [bus, station]
    ports: ["127.0.0.1:8061:8061", "127.0.0.1:10102:10102"]
    volumes: ["data:/data", /cache]
    restart: unless-stopped
    stop_grace_period: 70s # to finish the last trip's report
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8061); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]

  simulator:
    <<: *locked-down
    command: sv-publisher run ${SCENARIO:-internal_fault} --interface subnet:198.18.61.0/24 --wait-for-relay --web 0.0.0.0:8062
    networks: [bus, station]
    ports: ["127.0.0.1:8062:8062"]
    volumes: [/cache]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8062); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]

  # docker compose --profile capture up --build
  capture:
    <<: *locked-down
    profiles: [capture]
    command: ied capture /captures/bus.pcap --interface subnet:198.18.61.0/24 --seconds ${CAPTURE_SECONDS:-30}
    cap_add: [NET_RAW, DAC_OVERRIDE] # the host's folder may belong to any user
    networks: [bus]
    volumes: ["./captures:/captures", /cache]

networks:
  bus:
    internal: true
    ipam:
      config:
        - subnet: 198.18.61.0/24
  station: {}

volumes:
  data: {}
