# A trial on one machine, with made-up demand and a period of five seconds. See docs/kubernetes.md.
name: bandmarket

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *confined
  restart: unless-stopped
  depends_on:
    secrets: {condition: service_completed_successfully}

services:
  # Runs once, as root because new volumes are root's. Each other service mounts only its own secrets.
  secrets:
    <<: *confined
    build: {context: ../.., target: agent}
    user: "0:0"
    network_mode: none
    entrypoint:
      - sh
      - -ec
      - |
        sh /make-secrets.sh /secrets DNS:broker acme
        cp /secrets/controller/http-token /secrets/prometheus
        chmod -R a+rX /secrets/broker /secrets/controller /secrets/agents/acme /secrets/prometheus
    volumes:
      - ../kubernetes/make-secrets.sh:/make-secrets.sh:ro
      - broker-secrets:/secrets/broker
      - controller-secrets:/secrets/controller
      - agent-secrets:/secrets/agents/acme
      - prometheus-secrets:/secrets/prometheus

  broker:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    # Mosquitto wants to own its passwords and its ACL, so it gets copies.
    entrypoint:
      - sh
      - -ec
      - |
        umask 077
        cp /provided/config/mosquitto.conf /provided/config/acl /mosquitto/config
        cp /provided/secrets/* /mosquitto/secrets
        mosquitto_passwd -U /mosquitto/secrets/passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    tmpfs:
      - /mosquitto/config:uid=1883,gid=1883
      - /mosquitto/secrets:uid=1883,gid=1883
      - /tmp
    volumes:
      - ../mosquitto:/provided/config:ro
      - broker-secrets:/provided/secrets:ro

  controller:
    <<: *service
    build: {context: ../.., target: controller}
    ports: ["127.0.0.1:9810:9810"]
    tmpfs: [/tmp]
    volumes:
      - ./bandmarket.toml:/etc/bandmarket/bandmarket.toml:ro
      - controller-secrets:/run/bandmarket:ro
      - ledger:/var/lib/bandmarket

  agent:
    <<: *service
    build: {context: ../.., target: agent}
    volumes:
      - ./agent.toml:/etc/bandmarket/agent.toml:ro
      - ./demand.py:/etc/bandmarket/demand.py:ro
      - agent-secrets:/run/bandmarket:ro
      - agent-state:/var/lib/bandmarket

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/rules.yaml:/etc/prometheus/rules.yaml:ro
      - prometheus-secrets:/run/bandmarket:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/operator.json
    tmpfs: [/tmp]
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/bandmarket.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/bandmarket.yaml:ro
      - ../monitoring/dashboards:/etc/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  agent-secrets:
  agent-state:
  broker-secrets:
  controller-secrets:
  prometheus-secrets:
  ledger:
  prometheus:
  grafana:
