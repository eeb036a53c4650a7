# The delay starts while the time to the next inspection keeps running.
# Try:  smp optimize delay-time --minimize cost --vary T=0.1:10
format: 1
name: Inspection with a delay time
description: >-
  A defect arises some time before it causes a breakdown. An inspection within that delay finds it,
  and the repair is then far cheaper. A breakdown restarts the inspection schedule.
source: A. H. Christer and W. M. Waller, Journal of the Operational Research Society 35, 1984

parameters:
  T: 2               # the time between inspections
  inspection_cost: 15
  repair_cost: 200
  breakdown_cost: 2000

clocks:
  defect: weibull(shape=2, scale=10)
  delay: weibull(shape=1.5, scale=2)
  inspection: {every: T}

states:
  sound: up
  defective: up
  broken: failed

transitions:
  - {from: sound, to: defective, clock: defect}
  - {from: sound, to: sound, clock: inspection}
  - {from: defective, to: sound, clock: inspection, restart: [delay], tags: [caught]}
  - {from: defective, to: broken, clock: delay}
  - {from: broken, to: sound, restart: [inspection]}

measures:
  cost: >-
    inspection_cost*frequency(inspection) + repair_cost*frequency(caught)
    + breakdown_cost*frequency(delay)
