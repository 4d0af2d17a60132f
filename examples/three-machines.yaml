# The smallest real pool: two machines stay awake, and the third holds parity and sleeps. Any one may
# be lost. There is no spare: to rebuild after a loss, add a machine and also set `waiting` to 1.
apiVersion: ebbstore.io/v1alpha1
kind: StoragePool
metadata: {name: lake}
spec:
  redundancy:
    erasure: {data: 2, parity: 1}
  nodes:
    fundamental: 2
    waiting: 0
  storage:
    size: 100Gi
