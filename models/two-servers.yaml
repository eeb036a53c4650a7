# The working unit keeps ageing when the other unit's service ends, so that entry to `spare_ready`
# is not a regeneration point. smp finds this out by itself.
# Try:  smp transient two-servers --to 500 --plot curves.svg
format: 1
name: Two units, one server for maintenance and one for repair
description: >-
  One unit works and an identical spare waits in cold standby. The working unit either fails or is
  recalled for preventive maintenance, and the spare takes over if it is ready. Maintenance and
  repair have a server each. The system is failed while neither unit can work.
source: M. N. Gopalan and P. Venkatachalam, Availability and reliability of a 2-unit 2-server
  system subject to preventive maintenance and repair, 1978

# The paper gives no numbers, so these are examples.
parameters:
  shape: 2        # shape of the life; an integer gives the paper's Erlang case
  lambda1: 0.1    # rate of each stage of the life
  lambda: 0.02    # recall rate
  mu1: 1.5        # maintenance rate
  mu2: 0.4        # repair rate

clocks:
  life: gamma(shape=shape, rate=lambda1)
  recall: exponential(rate=lambda)

states:
  spare_ready: {status: up, label: spare ready}
  one_in_pm: {status: up, label: one in PM}
  one_in_repair: {status: up, label: one in repair}
  both_in_pm: {status: failed, label: both in PM}
  one_in_each: {status: failed, label: one in each}
  both_in_repair: {status: failed, label: both in repair}

transitions:
  # The spare takes over, so both of the working unit's clocks start new.
  - {from: spare_ready, to: one_in_pm, clock: recall, restart: [life]}
  - {from: spare_ready, to: one_in_repair, clock: life, restart: [recall]}
  - {from: one_in_pm, to: spare_ready, rate: mu1}
  - {from: one_in_pm, to: both_in_pm, clock: recall}
  - {from: one_in_pm, to: one_in_each, clock: life}
  - {from: one_in_repair, to: spare_ready, rate: mu2}
  - {from: one_in_repair, to: one_in_each, clock: recall}
  - {from: one_in_repair, to: both_in_repair, clock: life}
  - {from: both_in_pm, to: one_in_pm, rate: mu1}
  - {from: one_in_each, to: one_in_repair, rate: mu1}
  - {from: one_in_each, to: one_in_pm, rate: mu2}
  - {from: both_in_repair, to: one_in_repair, rate: mu2}
