# One day of jobs/nightly.toml, on a cluster that the Dask operator starts and removes.
---
# Whoever reaches Dask can run code in it, so only these pods may connect to each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wdcmm
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: wdcmm}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: wdcmm}
---
# The operator gives the job and the workers DASK_SCHEDULER_ADDRESS, with the port 8786.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: wdcmm
  # The operator copies this label to every pod, and the NetworkPolicy selects by it.
  labels: {app.kubernetes.io/name: wdcmm}
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      volumes: &volumes
        - {name: scratch, emptyDir: {}}
      containers:
        - name: job
          image: &image wdcmm-dask:local
          command: [wdcmm, run, jobs/nightly.toml, --set, "lake=$(LAKE)", --set, "date=$(DATE)",
                    --set, "previous=$(PREVIOUS)"]
          env:
            - {name: LAKE, value: "s3://bucket"}
            - {name: DATE, value: "2026-01-02"}
            - {name: PREVIOUS, value: ""}
            # The job's pod can start well before the cluster's.
            - {name: DASK_WDCMM__WAIT, value: 10m}
          envFrom: &credentials
            - secretRef: {name: wdcmm-lake}
          resources: &small
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &confined
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: &mounts
            - {name: scratch, mountPath: /tmp}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --host, "0.0.0.0", --port, "8786",
                        --no-dashboard, --dashboard-address, "0.0.0.0:8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
                timeoutSeconds: 5
              resources: *small
              securityContext: *confined
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            # Must equal metadata.name.
            dask.org/cluster-name: wdcmm
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              # The operator knows a worker by this name.
              command: [dask, worker, --name, "$(DASK_WORKER_NAME)", --nthreads, "4",
                        --memory-limit, 7GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              envFrom: *credentials
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext: *confined
              volumeMounts: *mounts
