# Three monitors, a manager and six OSDs on one machine. Use it through scripts/compose, which builds the image,
# sets the variables and creates the pool. Daemons find each other by name, so their addresses may change.

x-labels: &labels
  spirula.project: ${COMPOSE_PROJECT_NAME:?use scripts/compose}
  spirula.fsid: ${SPIRULA_FSID:?use scripts/compose}

x-environment: &environment
  SPIRULA_FSID: ${SPIRULA_FSID}
  SPIRULA_MON_HOST: ${COMPOSE_PROJECT_NAME}-mon-a:3300,${COMPOSE_PROJECT_NAME}-mon-b:3300,${COMPOSE_PROJECT_NAME}-mon-c:3300
  SPIRULA_MON_INITIAL_MEMBERS: a,b,c
  # Each daemon has only its own key, which scripts/compose puts in its volume.
  SPIRULA_KEYRING: /var/lib/spirula/keyring

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 60s

x-daemon: &daemon
  image: ${COMPOSE_PROJECT_NAME}:latest
  networks: [cluster]
  restart: unless-stopped
  stop_grace_period: 40s
  labels: *labels
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  mon-a:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-mon-a
    hostname: ${COMPOSE_PROJECT_NAME}-mon-a
    command: [spirula-mon, --id=a]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-mon-a:3300"}
    healthcheck: {<<: *health, test: spirula-in-quorum a}
    volumes: ["mon-a:/var/lib/spirula"]

  mon-b:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-mon-b
    hostname: ${COMPOSE_PROJECT_NAME}-mon-b
    command: [spirula-mon, --id=b]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-mon-b:3300"}
    healthcheck: {<<: *health, test: spirula-in-quorum b}
    volumes: ["mon-b:/var/lib/spirula"]

  mon-c:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-mon-c
    hostname: ${COMPOSE_PROJECT_NAME}-mon-c
    command: [spirula-mon, --id=c]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-mon-c:3300"}
    healthcheck: {<<: *health, test: spirula-in-quorum c}
    volumes: ["mon-c:/var/lib/spirula"]

  mgr-x:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-mgr-x
    hostname: ${COMPOSE_PROJECT_NAME}-mgr-x
    command: [spirula-mgr, --id=x]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-mgr-x:6800", SPIRULA_MGR_HTTP_ADDR: "${COMPOSE_PROJECT_NAME}-mgr-x:9283"}
    healthcheck: {<<: *health, test: spirula -n mgr.x pg stat}
    volumes: ["mgr-x:/var/lib/spirula"]

  osd-0:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-0
    hostname: ${COMPOSE_PROJECT_NAME}-osd-0
    command: [spirula-osd, --id=0]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-0:6800", SPIRULA_HOST: host0}
    healthcheck: {<<: *health, test: spirula -n osd.0 tell osd.0 status}
    labels: {<<: *labels, spirula.osd: "0"}
    volumes: ["osd-0:/var/lib/spirula"]

  osd-1:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-1
    hostname: ${COMPOSE_PROJECT_NAME}-osd-1
    command: [spirula-osd, --id=1]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-1:6800", SPIRULA_HOST: host1}
    healthcheck: {<<: *health, test: spirula -n osd.1 tell osd.1 status}
    labels: {<<: *labels, spirula.osd: "1"}
    volumes: ["osd-1:/var/lib/spirula"]

  osd-2:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-2
    hostname: ${COMPOSE_PROJECT_NAME}-osd-2
    command: [spirula-osd, --id=2]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-2:6800", SPIRULA_HOST: host2}
    healthcheck: {<<: *health, test: spirula -n osd.2 tell osd.2 status}
    labels: {<<: *labels, spirula.osd: "2"}
    volumes: ["osd-2:/var/lib/spirula"]

  osd-3:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-3
    hostname: ${COMPOSE_PROJECT_NAME}-osd-3
    command: [spirula-osd, --id=3]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-3:6800", SPIRULA_HOST: host3}
    healthcheck: {<<: *health, test: spirula -n osd.3 tell osd.3 status}
    labels: {<<: *labels, spirula.osd: "3"}
    volumes: ["osd-3:/var/lib/spirula"]

  osd-4:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-4
    hostname: ${COMPOSE_PROJECT_NAME}-osd-4
    command: [spirula-osd, --id=4]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-4:6800", SPIRULA_HOST: host4}
    healthcheck: {<<: *health, test: spirula -n osd.4 tell osd.4 status}
    labels: {<<: *labels, spirula.osd: "4"}
    volumes: ["osd-4:/var/lib/spirula"]

  osd-5:
    <<: *daemon
    container_name: ${COMPOSE_PROJECT_NAME}-osd-5
    hostname: ${COMPOSE_PROJECT_NAME}-osd-5
    command: [spirula-osd, --id=5]
    environment: {<<: *environment, SPIRULA_PUBLIC_ADDR: "${COMPOSE_PROJECT_NAME}-osd-5:6800", SPIRULA_HOST: host5}
    healthcheck: {<<: *health, test: spirula -n osd.5 tell osd.5 status}
    labels: {<<: *labels, spirula.osd: "5"}
    volumes: ["osd-5:/var/lib/spirula"]

  # Only `scripts/compose s3` creates it.
  s3:
    <<: *daemon
    profiles: [s3]
    container_name: ${COMPOSE_PROJECT_NAME}-s3
    hostname: ${COMPOSE_PROJECT_NAME}-s3
    command: [spirula, --name=client.s3, s3, serve, data, "--listen=${COMPOSE_PROJECT_NAME}-s3:7480"]
    environment: *environment
    volumes: ["s3:/var/lib/spirula"]

networks:
  # The status page has no login, so only this machine may reach the daemons.
  cluster: {internal: true, labels: *labels}

volumes:
  mon-a: {labels: *labels}
  mon-b: {labels: *labels}
  mon-c: {labels: *labels}
  mgr-x: {labels: *labels}
  osd-0: {labels: *labels}
  osd-1: {labels: *labels}
  osd-2: {labels: *labels}
  osd-3: {labels: *labels}
  osd-4: {labels: *labels}
  osd-5: {labels: *labels}
  s3: {labels: *labels}
