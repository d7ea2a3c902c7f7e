# One address inside the cluster for whichever bridge is active, as only that one is ready.
# It is not for OPC UA: those clients connect to both bridges, and follow the ServiceLevel.
apiVersion: v1
kind: Service
metadata:
  name: active
spec:
  ports:
    - {name: modbus, port: 5020}
    - {name: web, port: 8080}
