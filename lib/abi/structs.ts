// The structures of Xen's public/argo.h, under their C names, for 64-bit guests.
import { bytes, type Codec, struct, u16, u32, u64 } from './struct';

export interface XenArgoAddr {
  aport: number;
  domain_id: number;
  pad: number;
}

export const xen_argo_iov: Codec<{ iov_hnd: bigint; iov_len: number; pad: number }> = struct({
  iov_hnd: u64,
  iov_len: u32,
  pad: u32,
});

export const xen_argo_addr: Codec<XenArgoAddr> = struct({ aport: u32, domain_id: u16, pad: u16 });

export const xen_argo_send_addr = struct<{ src: XenArgoAddr; dst: XenArgoAddr }>({
  src: xen_argo_addr,
  dst: xen_argo_addr,
});

/** The ring's bytes follow. */
export const xen_argo_ring = struct({ rx_ptr: u32, tx_ptr: u32, reserved: bytes(56) });

export const xen_argo_register_ring = struct({ aport: u32, partner_id: u16, pad: u16, len: u32 });

export const xen_argo_unregister_ring = struct({ aport: u32, partner_id: u16, pad: u16 });

export const xen_argo_ring_data_ent = struct<{
  ring: XenArgoAddr;
  flags: number;
  pad: number;
  space_required: number;
  max_message_size: number;
}>({ ring: xen_argo_addr, flags: u16, pad: u16, space_required: u32, max_message_size: u32 });

/** `nent` entries follow. */
export const xen_argo_ring_data = struct({ nent: u32, pad: u32 });

/** The payload follows. `len` counts it and this header. */
export const xen_argo_ring_message_header = struct<{
  len: number;
  source: XenArgoAddr;
  message_type: number;
}>({ len: u32, source: xen_argo_addr, message_type: u32 });
