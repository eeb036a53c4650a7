# The unit keeps ageing through the inspections, so the two clocks differ in age.
# Try:  smp optimize inspection --minimize cost --vary T=10:1000
format: 1
name: Periodic inspection of a wearing unit
description: >-
  A unit wears out, and its failure shows only at an inspection, which then replaces it. Inspections
  cost money, and so does every hour for which a failure goes unnoticed.
source: R. E. Barlow, L. C. Hunter and F. Proschan, Journal of the SIAM 11, 1963
time_unit: hours

parameters:
  T: 100             # the time between inspections
  shape: 2.5
  scale: 500
  inspection_cost: 10
  downtime_cost: 1
  replacement_cost: 50

clocks:
  life: weibull(shape=shape, scale=scale)
  inspection: {every: T}

states:
  working: up
  unnoticed: failed

transitions:
  - {from: working, to: unnoticed, clock: life}
  # This self-loop changes nothing. It lets frequency() count the inspections that find nothing.
  - {from: working, to: working, clock: inspection}
  - {from: unnoticed, to: working, clock: inspection, tags: [replace]}

measures:
  cost: >-
    inspection_cost*frequency(inspection) + downtime_cost*unavailability
    + replacement_cost*frequency(replace)
