# Scrapes the pods of kserve.yaml with their token. Fill in the namespace, and mount the Secret
# vipfast-token in Prometheus's pod at /etc/vipfast.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: vipfast
    authorization: {credentials_file: /etc/vipfast/token}
    kubernetes_sd_configs:
      # Only one namespace, or a pod in any other could take the label and be sent the token.
      - {role: pod, namespaces: {names: [default]}}
    relabel_configs:
      - action: keep
        source_labels:
          - __meta_kubernetes_pod_label_serving_kserve_io_inferenceservice
          - __meta_kubernetes_pod_container_name
          - __meta_kubernetes_pod_phase
        regex: city;kserve-container;Running
