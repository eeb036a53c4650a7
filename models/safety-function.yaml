# A safety function to IEC 61508. PFDavg is its unavailability, and PFH its failure frequency.
# Only dangerous failures are modelled. Change this example into your own function, then run:
#   smp solve FILE        smp report FILE -o report.html
#   smp optimize FILE --maximize interval --vary interval=2190:26280 --subject-to "PFDavg <= 1e-3"
name: High-pressure trip
description: >
  Two of three transmitters trip a logic solver, which closes two valves in series. The stroke test
  of the valves finds most of their failures, and the rest wait for the proof test. The rates are
  examples, and are not data for any real device.
time_unit: hours

parameters:
  interval: 1 year    # of the proof test
  coverage: 0.6       # the fraction of a valve's failures that the stroke test finds
  mrt: 8 hours        # the mean repair time

# Tests take no time. With staggered: true, like units are tested in turn.
tests:
  stroke: {every: interval/4}
  proof: {every: interval}

# A failure with found_by stays hidden until the next of those tests. Any other is found at once.
# common_cause is the beta factor.
units:
  transmitter:
    count: 3
    repair: exponential(mean=mrt)
    modes:
      undetected: {life: exponential(rate=600 FIT), found_by: [proof], common_cause: 0.05}
      detected: {life: exponential(rate=2000 FIT), common_cause: 0.02}
  solver:
    repair: exponential(mean=mrt)
    modes:
      undetected: {life: exponential(rate=20 FIT), found_by: [proof]}
      detected: {life: exponential(rate=1000 FIT)}
  valve:
    count: 2
    repair: exponential(mean=mrt)
    common_cause: 0.05
    modes:
      sticks: {life: exponential(rate=coverage*3000 FIT), found_by: [stroke, proof]}
      leaks: {life: exponential(rate=(1 - coverage)*3000 FIT), found_by: [proof]}

# The subsystems: 2oo3, 1oo1 and 1oo2.
gates:
  sensors: working(transmitter) < 2
  logic: solver
  final_elements: working(valve) < 1
failed: sensors or logic or final_elements

measures:
  PFDavg: unavailability
  PFH: failure_frequency
