# A node with a CAN interface and a PCI card.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bridge
spec:
  template:
    spec:
      nodeSelector:
        kubernetes.io/hostname: magnet-hall
      # can0 is one of the host's network interfaces.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: bridge
          volumeMounts:
            - {name: loop-controller, mountPath: /mnt/loop-controller}
      volumes:
        - name: loop-controller
          hostPath:
            path: /sys/bus/pci/devices/0000:03:00.0/resource2
            type: File
