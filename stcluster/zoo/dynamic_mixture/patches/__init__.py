"""HMC on the fields in a patch of nearby stations and periods, given everything else.

A station that differs from its close neighbours pins the fields near a boundary between clusters.
Its labels then change all together and seldom, and the levels shift with them. That takes hundreds
of trajectories, which in a patch cost under a hundredth of what they do on the whole map.
"""
