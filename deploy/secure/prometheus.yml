global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tallywire-coordinator
    scheme: https
    tls_config:
      ca_file: /run/secrets/ca.pem
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["coordinator:7421"]

  # Plain HTTP, which does not leave this machine's Docker network.
  - job_name: tallywire-site
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["site:7421"]
