# A Job, and not the operator's DaskJob, which stays Running for good once its pod is lost.
apiVersion: batch/v1
kind: Job
metadata:
  name: hch-place
spec:
  backoffLimit: 3 # each new pod resumes the training
  podFailurePolicy:
    rules:
      - action: Ignore # an eviction or a lost node
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      - action: FailJob # bad input
        onExitCodes: {containerName: driver, operator: In, values: [2]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hch-place}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: wait-for-scheduler
          image: hch
          command: [python, -c, "from distributed import Client; Client(timeout=600).close()"]
          env: &env
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://hch-place-scheduler:8786"}
          resources: &resources
            requests: {cpu: "1", memory: 600Mi}
            limits: {memory: 1Gi}
          securityContext: &security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: driver
          image: hch
          command: [hch, train]
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - $(HCH_PLACE_SOURCE)
            - --out=$(RUNS)/place-once
          envFrom:
            - configMapRef: {name: hch}
            - secretRef: {name: hch-s3, optional: true}
          env: *env
          resources: *resources
          securityContext: *security
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
