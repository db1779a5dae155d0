# A delegation needs two addresses.
apiVersion: v1
kind: Service
metadata: {name: dns-second}
spec:
  type: LoadBalancer
  # Keeps the resolver's address, which steering and rate limits go by.
  externalTrafficPolicy: Local
  selector: {app: dns}
  ports:
    - {name: dns-udp, port: 53, targetPort: dns-udp, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: dns-tcp, protocol: TCP}
