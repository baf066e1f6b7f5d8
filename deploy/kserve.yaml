# Our own server in the CPU image, and not a stock runtime. Fill in the image and the storage.
# It needs the Secret vipfast-token; see docs/deploying.md. prometheus.yml scrapes it.
apiVersion: serving.kserve.io/v1beta1
kind: InferenceService
metadata:
  name: city
  annotations:
    # Knative, the default, refuses a grace period, and a volume claim unless that is turned on.
    # Before KServe 0.16, write RawDeployment.
    serving.kserve.io/deploymentMode: Standard
  labels:
    # No ingress, since one without TLS would carry the token in the clear.
    networking.kserve.io/visibility: cluster-local
spec:
  predictor:
    minReplicas: 1
    terminationGracePeriodSeconds: 70
    volumes:
      - name: token
        secret: {secretName: vipfast-token}
    containers:
      - name: kserve-container
        image: registry.example/vipfast:0.3.0
        args: [/mnt/models/model.vip, --name, city, --token-file, /secrets/token]
        volumeMounts:
          # With a subPath, a new token would never arrive.
          - {name: token, mountPath: /secrets, readOnly: true}
        env:
          # KServe mounts this at /mnt/models. A volume is followed, and a bucket is copied once.
          - name: STORAGE_URI
            value: pvc://vipfast-models/city
          - name: PROTOCOL
            value: v2
        ports:
          - containerPort: 8000
            protocol: TCP
        # The port opens only once the model is warm.
        startupProbe:
          httpGet: {path: /v2/health/ready, port: 8000}
          periodSeconds: 2
          failureThreshold: 150
        readinessProbe:
          httpGet: {path: /v2/health/ready, port: 8000}
          timeoutSeconds: 5
        livenessProbe:
          httpGet: {path: /v2/health/live, port: 8000}
          timeoutSeconds: 5
        resources:
          requests: {cpu: "2", memory: 1Gi}
          limits: {cpu: "2", memory: 2Gi}
        securityContext:
          allowPrivilegeEscalation: false
          runAsNonRoot: true
