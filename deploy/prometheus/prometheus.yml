# Far more often than production needs, so that an attack can be followed.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tallywire-coordinator
    static_configs:
      - targets: ["coordinator:7421"]

  # Docker's DNS answers a service's name with the address of each of its containers.
  - job_name: tallywire-site
    dns_sd_configs:
      - names: [site]
        type: A
        port: 7421
        refresh_interval: 5s
