# Each night, submit daskjob.yaml for the day that has just ended, and wait for its outcome.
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
apiVersion: v1
kind: ServiceAccount
metadata:
  name: wdcmm-nightly
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: wdcmm-nightly
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: wdcmm-nightly
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: wdcmm-nightly}
subjects:
  - {kind: ServiceAccount, name: wdcmm-nightly}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: wdcmm-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  # The date comes from the clock, so a run must start on the day for which it is due.
  startingDeadlineSeconds: 43200
  successfulJobsHistoryLimit: 3
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 21600
      template:
        spec:
          serviceAccountName: wdcmm-nightly
          restartPolicy: Never
          volumes:
            - name: template
              configMap: {name: wdcmm-daskjob}
          containers:
            - name: submit
              image: wdcmm-dask:local
              command: [python, deploy/kubernetes/submit.py, /etc/wdcmm/daskjob.yaml]
              env:
                - name: POD_NAME
                  valueFrom: {fieldRef: {fieldPath: metadata.name}}
                - name: POD_UID
                  valueFrom: {fieldRef: {fieldPath: metadata.uid}}
              envFrom:
                - secretRef: {name: wdcmm-lake}
              resources:
                requests: {cpu: 100m, memory: 512Mi}
                limits: {memory: 512Mi}
              securityContext:
                runAsNonRoot: true
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
                seccompProfile: {type: RuntimeDefault}
              volumeMounts:
                - {name: template, mountPath: /etc/wdcmm, readOnly: true}
