# A whole deployment on one machine: Kafka, three servers, simulated meters, and
# sinks for the TSO, a DNO and a supplier. It is a trial: its Kafka has no
# authentication, and is reachable only from these containers.
#
#   docker compose up --detach
#   docker compose exec tso gridveil aggregates --follow
#   docker cp "$(docker compose ps -q tso)":/data/page.token .
#
# The TSO's page is at http://127.0.0.1:8080, with that token as the password.
# `docker compose down --volumes` removes the keys and the topics.

x-party: &party
  image: ${GRIDVEIL_IMAGE:-gridveil-trial}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    GRIDVEIL_BROKERS: kafka:9092
    GRIDVEIL_DEPLOYMENT: /public/deployment.json

x-key: &key
  <<: *party
  network_mode: none
  depends_on:
    image: {condition: service_completed_successfully}

x-service: &service
  <<: *party
  restart: on-failure
  depends_on:
    enrol: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, gridveil, status, --ready]
    interval: 10s

services:
  kafka:
    image: ${GRIDVEIL_KAFKA_IMAGE:-apache/kafka:4.2.1}
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_HEAP_OPTS: -Xmx512m
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, bash, -c, ": </dev/tcp/kafka/9092"]
      interval: 2s
      retries: 90

  # The set-up. Each step runs once and is harmless to repeat. Every party makes
  # its own key in its own volume, so no container ever sees two secrets.
  image:
    image: ${GRIDVEIL_IMAGE:-gridveil-trial}
    build: .
    network_mode: none
    command: version
  key-registrar:
    <<: *key
    command: init key registrar --public /public --keep
    volumes: ["registrar:/data", "public:/public"]
  key-producer-sim:
    <<: *key
    command: init key producer-sim --public /public --keep
    volumes: ["producer-sim:/data", "public:/public"]
  key-server-1:
    <<: *key
    command: init key server-1 --public /public --keep
    volumes: ["server-1:/data", "public:/public"]
  key-server-2:
    <<: *key
    command: init key server-2 --public /public --keep
    volumes: ["server-2:/data", "public:/public"]
  key-server-3:
    <<: *key
    command: init key server-3 --public /public --keep
    volumes: ["server-3:/data", "public:/public"]
  key-tso:
    <<: *key
    command: init key tso --public /public --keep
    volumes: ["tso:/data", "public:/public"]
  key-dno-north:
    <<: *key
    command: init key dno-north --public /public --keep
    volumes: ["dno-north:/data", "public:/public"]
  key-supplier-amber:
    <<: *key
    command: init key supplier-amber --public /public --keep
    volumes: ["supplier-amber:/data", "public:/public"]
  deployment:
    <<: *key
    command: init deployment /public --regions north,south --suppliers amber,birch,cedar --slot 5s --keep
    volumes: ["public:/public"]
    depends_on:
      kafka: {condition: service_healthy}
      key-registrar: {condition: service_completed_successfully}
      key-producer-sim: {condition: service_completed_successfully}
      key-server-1: {condition: service_completed_successfully}
      key-server-2: {condition: service_completed_successfully}
      key-server-3: {condition: service_completed_successfully}
      key-tso: {condition: service_completed_successfully}
      key-dno-north: {condition: service_completed_successfully}
      key-supplier-amber: {condition: service_completed_successfully}
  topics:
    <<: *party
    command: topics
    volumes: ["public:/public:ro"]
    depends_on:
      deployment: {condition: service_completed_successfully}
  enrol:
    <<: *party
    command: enrol --simulated 500 --holder producer-sim
    volumes: ["registrar:/data:ro", "public:/public:ro"]
    depends_on:
      topics: {condition: service_completed_successfully}

  producer-sim:
    <<: *service
    command: produce --simulate
    volumes: ["producer-sim:/data", "public:/public:ro"]
  server-1:
    <<: *service
    command: process
    volumes: ["server-1:/data", "public:/public:ro"]
  server-2:
    <<: *service
    command: process
    volumes: ["server-2:/data", "public:/public:ro"]
  server-3:
    <<: *service
    command: process
    volumes: ["server-3:/data", "public:/public:ro"]
  tso:
    <<: *service
    command: sink --http 0.0.0.0:8080 --http-token-file page.token
    volumes: ["tso:/data", "public:/public:ro"]
    ports: ["127.0.0.1:${GRIDVEIL_PAGE_PORT:-8080}:8080"]
  dno-north:
    <<: *service
    command: sink
    volumes: ["dno-north:/data", "public:/public:ro"]
  supplier-amber:
    <<: *service
    command: sink
    volumes: ["supplier-amber:/data", "public:/public:ro"]

volumes:
  kafka:
  public:
  registrar:
  producer-sim:
  server-1:
  server-2:
  server-3:
  tso:
  dno-north:
  supplier-amber:
