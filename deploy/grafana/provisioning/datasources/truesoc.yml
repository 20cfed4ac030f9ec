apiVersion: 1
datasources:
  - name: truesoc
    uid: truesoc-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # The scrape interval. Grafana sizes its windows for rates by it.
      timeInterval: 15s
