apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: hch
spec:
  scheduler:
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: hch
        dask.org/component: scheduler
      ports: # the operator looks them up by these names
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: hch
          command: [dask, scheduler]
          args:
            - --host=$(POD_IP)
            - --port=8786
            - --dashboard-address=$(POD_IP):8787
            - --no-dashboard
          env:
            - &pod-ip {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            # The autoscaler asks the API how many workers are wanted.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: "['distributed.http.health', 'distributed.http.scheduler.api']"
            # The driver queues only a few short tasks for each worker, which the usual 5 s would not scale for.
            - {name: DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION, value: 1s}
          ports:
            - {name: tcp-comm, protocol: TCP, containerPort: 8786}
            - {name: http-dashboard, protocol: TCP, containerPort: 8787}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 5
          livenessProbe: &liveness
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
  worker:
    replicas: 0 # the operator removes only workers that have reached the scheduler, so none starts unasked
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: *pod-security
      containers:
        - name: worker
          image: hch
          command: [dask, worker]
          args: # the operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS
            - --name=$(DASK_WORKER_NAME)
            - --host=$(POD_IP)
            - --dashboard-address=$(POD_IP):8788
            - --no-dashboard
            - --no-nanny
            - --nthreads=1
            - --memory-limit=1GiB
          envFrom:
            - configMapRef: {name: hch}
            - secretRef: {name: hch-s3, optional: true}
          env: # as for the workers of a local cluster
            - *pod-ip
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: MKL_NUM_THREADS, value: "1"}
            - {name: OPENBLAS_NUM_THREADS, value: "1"}
            - {name: MALLOC_TRIM_THRESHOLD_, value: "134217728"}
            - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
            - {name: MALLOC_ARENA_MAX, value: "2"}
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__TARGET, value: "False"}
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__SPILL, value: "False"}
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False"}
            - {name: DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED, value: "False"}
          ports:
            - {name: http-dashboard, protocol: TCP, containerPort: 8788}
          livenessProbe: *liveness
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext: *container-security
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
