# `docker compose up --build`, then:
#   dashboard  http://127.0.0.1:8741    Grafana  http://127.0.0.1:3000    Prometheus  http://127.0.0.1:9090
# The sockets have no keys, so every port is published on loopback only. See docs/operations.md.
name: faintwatch

x-faintwatch: &faintwatch
  image: faintwatch:0.1.0
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  detector:
    <<: *faintwatch
    build: {context: ., dockerfile: deploy/Dockerfile}
    command:
      - serve
      - --frames=tcp://0.0.0.0:7741
      - --events=tcp://0.0.0.0:7742
      - --control=tcp://0.0.0.0:7743
      - --http=0.0.0.0:9741
      - --state=/var/lib/faintwatch
      - --train-for=4
      - --insecure
    volumes:
      - state:/var/lib/faintwatch
    ports:
      - 127.0.0.1:7741:7741
      - 127.0.0.1:7742:7742
      - 127.0.0.1:7743:7743
      - 127.0.0.1:9741:9741

  # Remove this service, and --train-for above, once real sensors send.
  simulated-array:
    <<: *faintwatch
    command: [demo, "--send-to=tcp://detector:7741", --stream=simulated]
    healthcheck: {disable: true}
    depends_on:
      detector: {condition: service_healthy}

  dashboard:
    <<: *faintwatch
    command: [dashboard, "--events=tcp://detector:7742", "--dashboard=0.0.0.0:8741", --insecure]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import http.client as h; c = h.HTTPConnection('127.0.0.1:8741', timeout=4); c.request('GET', '/'); exit(c.getresponse().status != 200)
    depends_on: [detector]
    ports:
      - 127.0.0.1:8741:8741

  # FAINTWATCH_NOTIFY_URLS='json://host/path' docker compose --profile notify up. See docs/notify.md.
  notify:
    <<: *faintwatch
    profiles: [notify]
    command: [notify, "--events=tcp://detector:7742", --state=/var/lib/faintwatch]
    environment:
      FAINTWATCH_NOTIFY_URLS: ${FAINTWATCH_NOTIFY_URLS:-}
    healthcheck: {disable: true}
    volumes:
      - notify:/var/lib/faintwatch
    depends_on: [detector]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      # Anyone on this machine may look. Logins are off, so the default password opens nothing.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/faintwatch.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    ports:
      - 127.0.0.1:3000:3000

volumes:
  state:
  notify:
  prometheus:
