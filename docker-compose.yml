# docs/guides/operations.md says how to start it: two passwords in .env, an encryption key in ordertwin.env,
# then an API key, then `docker compose up`.
name: ordertwin

x-ordertwin: &ordertwin
  image: ordertwin:local  # `migrate` builds it, and every other service waits for that one
  pull_policy: never
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A later file wins, so ordertwin.env can set anything. `environment` would override them both.
  env_file:
    - compose/servers.env
    - &settings {path: ordertwin.env, required: false}  # ORDERTWIN_SECRET_KEY and any other settings
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}
  healthcheck:
    test: ["CMD-SHELL", 'find "$$ORDERTWIN_HEARTBEAT_FILE" -mmin -1 | grep -q .']
    interval: 10s
    start_period: 2m

services:
  postgres:
    image: postgres:18
    command: [postgres, --max_connections=200, --shared_buffers=256MB, --work_mem=32MB, --max_wal_size=2GB,
              --random_page_cost=1.1, --log_min_error_statement=panic]
    restart: unless-stopped
    stop_grace_period: 1m
    shm_size: 512mb
    environment:
      POSTGRES_USER: ordertwin
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      POSTGRES_INITDB_ARGS: --encoding=UTF8 --locale=C
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      # Over TCP, since the image's first, temporary server answers on the socket.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=ordertwin"]
      interval: 5s
      start_period: 1m

  redis:
    image: redis:7
    user: redis
    # It saves nothing, as Postgres has the jobs.
    command: [sh, -c, 'printf "requirepass %s\n" "$$REDISCLI_AUTH" > /tmp/redis.conf && exec redis-server /tmp/redis.conf --save ""']
    restart: unless-stopped
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s

  migrate:
    <<: *ordertwin
    build: .
    pull_policy: build  # on every start, so that an upgrade cannot keep the old image
    command: [migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck: {disable: true}

  api:
    <<: *ordertwin
    command: [api, --host, 0.0.0.0, --port, "8000"]
    ports: ["${API_ADDRESS:-127.0.0.1:8000}:8000"]
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health/ready')"]
      interval: 10s
      start_period: 2m

  quotes:
    <<: *ordertwin
    command: [worker, --queue, quotes]

  worker:
    <<: *ordertwin
    command: [worker, --queue, work]
    cpu_shares: 128  # so that quotes go first when cores are short
    deploy: {replicas: 2}

  scheduler:
    <<: *ordertwin
    command: [scheduler]

  mosquitto:
    profiles: [mqtt]
    image: eclipse-mosquitto:2
    restart: unless-stopped
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:-}
    command:
      - sh
      - -ec
      - |
        test -n "$$MQTT_PASSWORD" || { echo "set MQTT_PASSWORD in .env" >&2; exit 1; }
        rm -f /mosquitto/data/passwords
        mosquitto_passwd -b -c /mosquitto/data/passwords ordertwin "$$MQTT_PASSWORD"
        chown mosquitto:mosquitto /mosquitto/data/passwords
        printf '%s\n' 'listener 1883' 'password_file /mosquitto/data/passwords' 'max_queued_messages 1000000' \
          'persistence true' 'persistence_location /mosquitto/data/' > /tmp/mosquitto.conf
        exec mosquitto -c /tmp/mosquitto.conf
    ports: ["${MQTT_ADDRESS:-127.0.0.1:1883}:1883"]
    volumes: ["mosquitto:/mosquitto/data"]
    healthcheck:
      test: ["CMD-SHELL", 'mosquitto_sub -u ordertwin -P "$$MQTT_PASSWORD" -t health -E']
      interval: 10s

  mqtt:
    <<: *ordertwin
    profiles: [mqtt, bridge]  # `bridge` leaves out Mosquitto, for a broker of your own
    command: [mqtt]
    env_file: [compose/servers.env, compose/mqtt.env, *settings]
    depends_on:
      migrate: {condition: service_completed_successfully}
      redis: {condition: service_healthy}
      mosquitto: {condition: service_healthy, required: false}

volumes:
  postgres:
  mosquitto:
