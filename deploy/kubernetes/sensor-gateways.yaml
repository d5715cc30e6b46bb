# For sensors outside the cluster: one address for each pod, with the frames port alone. Add one per replica.
apiVersion: v1
kind: Service
metadata:
  name: faintwatch-0-frames
spec:
  type: LoadBalancer
  selector: {statefulset.kubernetes.io/pod-name: faintwatch-0}
  ports:
    - {name: frames, port: 7741}
---
apiVersion: v1
kind: Service
metadata:
  name: faintwatch-1-frames
spec:
  type: LoadBalancer
  selector: {statefulset.kubernetes.io/pod-name: faintwatch-1}
  ports:
    - {name: frames, port: 7741}
