# Three clocks run at once. They start together, so the model is Markov-regenerative for any
# choice of the four distributions.
# Try:  smp optimize spare-unit --maximize availability --vary lambda_c=0:10 --set nu=3
#       smp transient spare-unit --at 0.1,1,3 --periods
format: 1
name: One unit, a cold spare and one facility for repair and maintenance
description: >-
  One unit works until it fails or is recalled for preventive maintenance (PM). The spare then
  takes over, and the one facility repairs or maintains the unit. If the working unit stops
  before that service ends, the system is failed until it does.
source: Missouri Journal of Mathematical Sciences, February 2011; the values are row 1 of Table 2

parameters:
  nu: 1              # Weibull shape of the life and of the time to recall
  lambda_l: 1        # P(life > t) = exp(-lambda_l t^nu)
  lambda_c: 0.9442   # likewise for the recall; 0 for never
  mu_r: 1            # repair rate
  mu_p: 10           # maintenance rate
  R: 10              # cost of a repair
  M: 1               # cost of a maintenance

clocks:
  life: weibull(shape=nu, scale=lambda_l^(-1/nu))
  recall: weibull(shape=nu, scale=lambda_c^(-1/nu))
  repair: exponential(rate=mu_r)
  maintenance: exponential(rate=mu_p)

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
