# Run folders outlive the cluster here. Only the head mounts it, since the driver writes them all.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: byzantine-sim-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
