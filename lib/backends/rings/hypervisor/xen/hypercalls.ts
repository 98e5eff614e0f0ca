// The hypercalls and ioctls that Argo depends on, from Xen's and Linux's public headers.
import { bytes, i16, struct, u16, u32, u64 } from '../../../../abi/struct';

export const HYPERVISOR_multicall = 13;
export const HYPERVISOR_xen_version = 17;
export const HYPERVISOR_grant_table_op = 20;
export const HYPERVISOR_vcpu_op = 24;
export const HYPERVISOR_sched_op = 29;
export const HYPERVISOR_event_channel_op = 32;

export const GNTTABOP_map_grant_ref = 0;
export const GNTTABOP_unmap_grant_ref = 1;
export const GNTTABOP_copy = 5;
export const GNTMAP_device_map = 1;
export const GNTCOPY_source_gref = 1;
export const GNTCOPY_dest_gref = 2;
export const GNTST_permission_denied = -8;
export const GNTST_no_device_space = -7;
export const GNTST_no_space = -13;
export const SCHEDOP_yield = 0;
export const EVTCHNOP_status = 5;
export const VCPUOP_get_runstate_info = 4;

export const IOCTL_EVTCHN_BIND_VIRQ = 0x44500;
export const IOCTL_EVTCHN_NOTIFY = 0x44504;
export const IOCTL_GNTALLOC_ALLOC_GREF = 0x184705;
export const GNTALLOC_FLAG_WRITABLE = 1;

export const gnttab_map_grant_ref = struct({
  host_addr: u64,
  flags: u32,
  ref: u32,
  dom: u16,
  status: i16,
  handle: u32,
  dev_bus_addr: u64,
});

export const gnttab_unmap_grant_ref = struct({
  host_addr: u64,
  dev_bus_addr: u64,
  handle: u32,
  status: i16,
  _pad: u16,
});

const copyPointer = struct({ ref: u32, _pad: u32, domid: u16, offset: u16, _tail: u32 });

export const gnttab_copy = struct({
  source: copyPointer,
  dest: copyPointer,
  len: u16,
  flags: u16,
  status: i16,
  _pad: u16,
});

export const evtchn_status = struct({
  dom: u16,
  _pad: u16,
  port: u32,
  status: u32,
  vcpu: u32,
  _union: u64,
});

/** `time` is four 64-bit figures, one for each state. */
export const vcpu_runstate_info = struct({
  state: u32,
  _pad: u32,
  state_entry_time: u64,
  time: bytes(32),
});

/** The grant references follow. */
export const ioctl_gntalloc_alloc_gref = struct({ domid: u16, flags: u16, count: u32, index: u64 });
