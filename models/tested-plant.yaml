# Each unit but the last is a copy of another model. Tests at the same instants make the copies fail
# together more often than their averages suggest, and smp allows for that.
# Try:  smp sweep tested-plant --vary valve_interval=2190,4380,8760 --measure unavailability
name: Two protection layers, each a model of its own
description: >
  A plant is unprotected while its trip system and both of its relief valves are failed, or while the
  bypass has been left open. The trip system is the bundled model proof-test.
time_unit: hours

parameters:
  trip_interval: 1 year
  valve_interval: 6 months

units:
  trip: {model: proof-test, set: {interval: trip_interval, lam: 1e-5}}
  valve:
    count: 2
    set: {interval: valve_interval}
    model:
      parameters: {interval: 8760}
      clocks:
        test: {every: interval}
      states: {free: up, stuck: failed}
      transitions:
        - {from: free, to: stuck, rate: 2e-5}
        - {from: stuck, to: free, clock: test}
  bypass: {probability: 1e-6}

failed: (trip and working(valve) == 0) or bypass

measures:
  trip_pfd: trip.unavailability
