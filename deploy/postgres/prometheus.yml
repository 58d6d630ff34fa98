# Far more often than production needs, so that a failover can be followed.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # Each by its own name, as each shows only its own shards.
  - job_name: tallywire-coordinator
    static_configs:
      - targets: ["coordinator-1:7421", "coordinator-2:7421", "coordinator-3:7421"]

  - job_name: tallywire-site
    static_configs:
      - targets: ["site:7421"]
