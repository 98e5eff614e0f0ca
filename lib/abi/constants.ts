// The constants of Xen's public/argo.h, under their C names.

export const XEN_ARGO_DOMID_ANY = 0x7ff4;
export const XEN_ARGO_MAX_RING_SIZE = 0x1000000;
export const XEN_ARGO_MAXIOV = 8;
export const XEN_ARGO_MSG_SLOT_SIZE = 0x10;

export const XEN_ARGO_RING_EXISTS = 0x01;
export const XEN_ARGO_RING_SHARED = 0x02;
export const XEN_ARGO_RING_EMPTY = 0x04;
export const XEN_ARGO_RING_SUFFICIENT = 0x08;
export const XEN_ARGO_RING_EMSGSIZE = 0x10;
export const XEN_ARGO_RING_EBUSY = 0x20;

export const XEN_ARGO_OP_register_ring = 1;
export const XEN_ARGO_OP_unregister_ring = 2;
export const XEN_ARGO_OP_sendv = 3;
export const XEN_ARGO_OP_notify = 4;

export const XEN_ARGO_REGISTER_FLAG_FAIL_EXIST = 0x1;
export const XEN_ARGO_REGISTER_FLAG_MASK = 0x1;

// From public/xen.h.
export const HYPERVISOR_argo_op = 39;
export const VIRQ_ARGO = 11;
export const DOMID_FIRST_RESERVED = 0x7ff0;
export const DOMID_SELF = 0x7ff0;
