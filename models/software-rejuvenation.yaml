# The restart timer cannot see whether the program has aged, so it keeps running when that happens.
# Try:  smp optimize software-rejuvenation --minimize cost --vary interval=0:inf
format: 1
name: Software rejuvenation on a timer
description: >-
  A server program slowly leaks resources and becomes prone to crash. A planned restart is quick
  and cheap, and recovery from a crash is neither. A timer orders a restart a fixed time after
  the last start.
time_unit: hours

parameters:
  gamma: 1/240        # rate of ageing
  lambda: 1/720       # crash rate once aged
  interval: 336       # time from a start to the next planned restart; inf for never
  restart_time: 0.1
  recovery_mean: 2
  planned_cost: 100   # cost per hour of a restart
  crash_cost: 1000    # cost per hour of recovery

clocks:
  timer: deterministic(interval)
  restart: deterministic(restart_time)
  recovery: lognormal(mean=recovery_mean, sd=recovery_mean/2)

states:
  fresh: up
  aged: up
  restarting: down
  crashed: failed

transitions:
  - {from: fresh, to: aged, rate: gamma}
  - {from: aged, to: crashed, rate: lambda}
  - {from: fresh, to: restarting, clock: timer}
  - {from: aged, to: restarting, clock: timer}
  - {from: restarting, to: fresh, clock: restart}
  - {from: crashed, to: fresh, clock: recovery}

measures:
  cost: planned_cost*fraction(restarting) + crash_cost*fraction(crashed)
