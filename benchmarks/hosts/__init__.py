"""Training and searching on many hosts, through the faults of a network. It needs root, and Debian's

iproute2 nftables vde-switch vde-wirefilter radosgw ceph-mon ceph-osd
"""
