// Lists the names on the session bus. It knows nothing of Argo. docs/command.md moves it there.
const dbus = require('dbus-next');

const bus = dbus.sessionBus();
bus.getProxyObject('org.freedesktop.DBus', '/org/freedesktop/DBus').then(async (daemon) => {
  const names = await daemon.getInterface('org.freedesktop.DBus').ListNames();
  console.log(names.join('\n'));
  bus.disconnect();
});
