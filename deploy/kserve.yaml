# Our own server in the CPU image, and not a stock runtime. Fill in the image and the storage.
apiVersion: serving.kserve.io/v1beta1
kind: InferenceService
metadata:
  name: city
  annotations:
    prometheus.kserve.io/path: /metrics
    prometheus.kserve.io/port: "8000"
spec:
  predictor:
    minReplicas: 1
    terminationGracePeriodSeconds: 70
    containers:
      - name: kserve-container
        image: registry.example/vipfast:0.3.0
        args: [/mnt/models/model.vip, --name, city]
        env:
          # KServe mounts this at /mnt/models. A volume is followed, and a bucket is copied once.
          - name: STORAGE_URI
            value: pvc://vipfast-models/city
          - name: PROTOCOL
            value: v2
        ports:
          - containerPort: 8000
            protocol: TCP
        readinessProbe:
          httpGet: {path: /v2/health/ready, port: 8000}
        livenessProbe:
          httpGet: {path: /v2/health/live, port: 8000}
          initialDelaySeconds: 30
          timeoutSeconds: 5
        resources:
          requests: {cpu: "2", memory: 1Gi}
          limits: {cpu: "2", memory: 2Gi}
        securityContext:
          allowPrivilegeEscalation: false
          runAsNonRoot: true
