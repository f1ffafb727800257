# One volume at /data, in the driver and in every worker. Its claim is in k8s/volume, and outlives them.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: DaskCluster}
    patch: |
      - {op: add, path: /spec/worker/spec/containers/0/volumeMounts/-, value: {name: data, mountPath: /data}}
      - {op: add, path: /spec/worker/spec/volumes/-, value: {name: data, persistentVolumeClaim: {claimName: hch-data}}}
  - target: {kind: Deployment|Job}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/volumeMounts/-, value: {name: data, mountPath: /data}}
      - {op: add, path: /spec/template/spec/volumes/-, value: {name: data, persistentVolumeClaim: {claimName: hch-data}}}
