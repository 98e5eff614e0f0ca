{
  'variables': {'werror%': '<!(node -p "process.env.XEN_ARGO_WERROR || 0")'},
  'targets': [
    {
      'target_name': 'xen_argo',
      'sources': [
        'native/addon.cc',
        'native/arguments.cc',
        'native/driver.cc',
        'native/file.cc',
        'native/hypercall.cc',
        'native/journal.cc',
        'native/mapping.cc',
        'native/privcmd.cc',
        'native/system.cc',
        'native/unix_socket.cc',
        'native/watcher.cc',
      ],
      'include_dirs': ['<!(node -p "require(\'node-addon-api\').include_dir")'],
      'defines': ['NAPI_VERSION=9', 'NAPI_CPP_EXCEPTIONS', 'NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
      'cflags_cc!': ['-fno-exceptions'],
      'cflags_cc': ['-fexceptions', '-fvisibility=hidden', '-Wall', '-Wextra'],
      'conditions': [['werror==1', {'cflags_cc': ['-Werror']}]],
    },
  ],
}
