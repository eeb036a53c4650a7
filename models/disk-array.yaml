format: 1
name: Disk array
description: >-
  Disks wear out, and are rebuilt one at a time. The array is out of service while more disks are
  broken than its parity covers. That is so rare that the simulation uses importance splitting.
time_unit: hours
parameters:
  disks: 8
  parity: 2
  shape: 1.5
  scale: 100000
  rebuild: 24
units:
  disk:
    count: disks
    life: weibull(shape=shape, scale=scale)
    repair: lognormal(mean=rebuild, sd=rebuild/3)
    crew: controller
crews:
  controller: 1
failed: working(disk) < disks - parity
measures:
  disks_a_year: 8760*frequency(disk)
