# last(life) is the age at which the unit failed. If the unit has to wait, its repair time uses that
# value later, so the value becomes a supplementary variable.
# Try:  smp check spare-unit-dependent
#       smp solve spare-unit-dependent
format: 1
name: The spare unit, with a service time that grows with the run before it
description: >-
  The system of spare-unit, except that a unit which has run for longer takes longer to repair
  or to maintain.
source: Missouri Journal of Mathematical Sciences, February 2011; the values are examples

parameters:
  wear: 0.3   # extra mean repair time for each unit of time run
  R: 10       # cost of a repair
  M: 1        # cost of a maintenance

clocks:
  life: weibull(shape=2, scale=10)
  recall: weibull(shape=2, scale=12)
  repair: exponential(mean=1 + wear*last(life))
  maintenance: exponential(mean=0.5 + wear*last(recall)/3)

states:
  spare_ready: {status: up, label: spare ready}
  repairing: {status: up, label: spare in repair}
  maintaining: {status: up, label: spare in PM}
  # Both units are out: one is being served, and the other waits for the service named second.
  repair_then_repair: {status: failed, label: "repair,\nthen repair"}
  repair_then_pm: {status: failed, label: "repair,\nthen PM"}
  pm_then_repair: {status: failed, label: "PM,\nthen repair"}
  pm_then_pm: {status: failed, label: "PM,\nthen PM"}

transitions:
  # The spare takes over, so both of the working unit's clocks start new.
  - {from: spare_ready, to: repairing, clock: life, restart: [recall]}
  - {from: spare_ready, to: maintaining, clock: recall, restart: [life]}
  - {from: repairing, to: spare_ready, clock: repair}
  - {from: repairing, to: repair_then_repair, clock: life}
  - {from: repairing, to: repair_then_pm, clock: recall}
  - {from: maintaining, to: spare_ready, clock: maintenance}
  - {from: maintaining, to: pm_then_repair, clock: life}
  - {from: maintaining, to: pm_then_pm, clock: recall}
  - {from: repair_then_repair, to: repairing, clock: repair}
  - {from: repair_then_pm, to: maintaining, clock: repair}
  - {from: pm_then_repair, to: repairing, clock: maintenance}
  - {from: pm_then_pm, to: maintaining, clock: maintenance}

measures:
  failure_share: frequency(life) / frequency(life, recall)
  servicing_cost: R*frequency(repair) + M*frequency(maintenance)
