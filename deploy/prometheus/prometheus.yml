# A whole config for a Prometheus on the gateway. For a server that you already have, take
# rule_files and the jobs. The rules and the dashboard rely on the job name truesoc and the label site.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - truesoc-rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: truesoc
    # One entry for each battery, with its http.listen and a name of its own.
    static_configs:
      - targets: ["127.0.0.1:9310"]
        labels:
          site: rehearsal

  # The true SOC. A real battery has none, so remove this job after the rehearsal.
  - job_name: truesoc-emulator
    static_configs:
      - targets: ["127.0.0.1:9311"]
        labels:
          site: rehearsal
