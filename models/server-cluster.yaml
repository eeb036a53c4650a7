name: Cluster of rejuvenated servers
description: >
  Each server is a copy of the bundled model of software rejuvenation. The service needs all but one
  of them, and one of two switches.
time_unit: hours

parameters:
  servers: 4
  period: 2 days

units:
  server: {model: software-rejuvenation, set: {interval: period}, count: servers}
  switch: {count: 2, life: exponential(mean=9000), repair: deterministic(12)}

failed: working(server) < servers - 1 or working(switch) == 0

measures:
  cost: servers*server.cost
