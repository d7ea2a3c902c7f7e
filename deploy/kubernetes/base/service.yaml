# Names the bridge inside the cluster. Plant clients connect to the node's own address.
apiVersion: v1
kind: Service
metadata:
  name: bridge
spec:
  clusterIP: None
  ports:
    - {name: opcua, port: 4840}
    - {name: modbus, port: 5020}
    - {name: web, port: 8080}
