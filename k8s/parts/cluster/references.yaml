# Where the operator's resources name the ConfigMap, whose name kustomize extends with a hash.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: DaskCluster, path: spec/worker/spec/containers/envFrom/configMapRef/name}
