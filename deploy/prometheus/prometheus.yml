global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # FaintwatchDown looks for a job of this name.
  - job_name: faintwatch
    static_configs:
      - targets: ["detector:9741"]
