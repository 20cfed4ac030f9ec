apiVersion: 1
providers:
  - name: truesoc
    type: file
    options:
      path: /etc/grafana/truesoc
