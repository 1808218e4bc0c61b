# Gadgetron on port 9002, with a warm ksteer behind it as an external gadget:
#   GADGETRON_IMAGE=<an image whose entry point is gadgetron> docker compose -f docker/compose.gadgetron.yaml up --build
# All share one network, so ksteer's ports stay on loopback.
services:
  ksteer:
    image: ksteer
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [serve, --host, 127.0.0.1, --port, "9100", --feedback-port, "9101", --http-host, 0.0.0.0]
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:9080:9080"]
    volumes: ["data:/data", "cache:/var/cache/ksteer"]
    init: true
    restart: unless-stopped
    stop_grace_period: 10m

  gadgetron:
    image: ${GADGETRON_IMAGE:?name a Gadgetron image}
    network_mode: service:ksteer
    depends_on:
      ksteer: {condition: service_healthy}

  chains:
    image: ksteer
    pull_policy: never
    command: [gadgetron, /data/chains, --server, "127.0.0.1:9100", --force]
    volumes: ["data:/data"]
    healthcheck: {disable: true}
    depends_on: [ksteer]

  scanner:
    image: ksteer
    pull_policy: never
    network_mode: service:ksteer
    command:
      - scan
      - --chain-xml=/data/chains/ksteer_planned_pocs_connect.xml
      - --feedback=127.0.0.1:9101
      - --output=/data/scan.h5
      - --force
    volumes: ["data:/data"]
    healthcheck: {disable: true}
    restart: on-failure:5
    depends_on:
      gadgetron: {condition: service_started}
      chains: {condition: service_completed_successfully}

volumes:
  data:
  cache:
