apiVersion: 1
providers:
  - name: Faintwatch
    type: file
    options: {path: /etc/grafana/dashboards}
