// Finds what the lab boots, and lays it out in layers. Each thing that is missing is named.
import { fail } from 'node:assert';
import { accessSync, constants } from 'node:fs';
import { basename, join, resolve } from 'node:path';

import type { Settled } from '../options';
import { addDeviceModel, addMemoryLoader, addScript, addSystemd, asset } from './extras';
import { addDriver, addModules, type Kernel, newest, readKernel } from './kernel';
import { Layer } from './layer';
import { addProject } from './project';
import { type Shape, tryMachine } from './qemu';
import { fit } from './shape';
import { addSkeleton, isFile, onPath, System } from './system';
import { addTools, mismatch, readXen, type Tools, type XenImage } from './toolstack';

/** QEMU's program, and Debian's packages of it and of Linux. */
const PER_ARCH = {
  x64: ['qemu-system-x86_64', 'qemu-system-x86', 'linux-image-amd64'],
  arm64: ['qemu-system-aarch64', 'qemu-system-arm', 'linux-image-arm64'],
} as const;

/** One thing that the lab needs. */
export interface Finding {
  name: string;
  ok: boolean;
  /** Where it is, or else what is wrong and which of Debian's packages has it. */
  detail: string;
}

/** It keeps its path if that is one of the system's, since programs look for each other there. */
function addProgram(layer: Layer, system: System, name: string): string {
  const path = name.includes('/') ? resolve(name) : system.find(name);
  if (!path) throw new Error(`there is no ${name} on the PATH`);
  const source = isFile(system.file(path)) ? system.file(path) : path;
  const first = `/usr/local/bin/${basename(path)}`;
  const keepsPath = /^\/(usr|s?bin|lib|opt)\//.test(path) && path !== first;
  system.addAs(layer, keepsPath ? path : first, source);
  if (keepsPath) layer.link(first, path);
  return source;
}

/**
 * Each part of the result is there if all the findings are ok. `isCheck` also tries QEMU, as a run does anyway.
 * @internal
 */
export function findInputs(options: Settled, isCheck = false) {
  const findings: Finding[] = [];
  const found: { xen?: XenImage; kernel?: Kernel; tools?: Tools; shape?: Shape; qemu?: string } =
    {};
  // A tiny guest has only `base`. Every other domain has `common` too: Node and the project.
  const base = new Layer();
  addSkeleton(base);
  const common = new Layer(base);
  const [withSystemd, dom0] = [new Layer(common), new Layer(common)];
  const dom0Layers = [base, common, ...(options.dom0Systemd ? [withSystemd] : []), dom0];

  /** `find` returns where the thing is, or throws. */
  function look(name: string, debian: string | undefined, find: () => string): void {
    try {
      findings.push({ name, ok: true, detail: find() });
    } catch (error) {
      const { code, path, message } = error as NodeJS.ErrnoException;
      const why = code === 'ENOENT' && path ? `there is no ${path}` : message.replace(/\.$/, '');
      const absent = `${why}.${debian ? ` Debian has it in ${debian}.` : ''}`;
      const unreadable = `this user may not use ${path!}. Change its mode, or name a copy.`;
      findings.push({ name, ok: false, detail: code === 'EACCES' && path ? unreadable : absent });
    }
  }

  look('Xen', undefined, () => {
    const { xen: file, arch, argo = true } = options;
    if (!file) throw new Error('name the image of a Xen that has Argo with --xen');
    const xen = (found.xen = readXen(file));
    if (arch && arch !== xen.arch) throw new Error(`${file} is for ${xen.arch}, and not ${arch}`);
    if (argo && !xen.hasArgo) {
      throw new Error(`${file} was built without Argo (CONFIG_ARGO), as Debian's own Xen is`);
    }
    return `${file}, Xen ${xen.series ?? 'of an unknown release'}${xen.hasArgo ? ' with Argo' : ''}`;
  });
  const arch = options.arch ?? found.xen?.arch ?? (process.arch === 'arm64' ? 'arm64' : 'x64');
  const system = new System(resolve(options.root ?? '/'), arch);
  const [program, qemuPackage, linux] = PER_ARCH[arch];
  look('QEMU', qemuPackage, () => {
    const file = options.qemu ?? onPath(program) ?? fail(`there is no ${program} on the PATH`);
    accessSync(file, constants.X_OK);
    return (found.qemu = resolve(file));
  });

  look('Linux', options.kernel ? undefined : linux, () => {
    const boot = join(system.root, 'boot');
    const file = options.kernel ?? newest(boot, /^vmlinuz-\d/);
    if (!file) throw new Error(`there is no kernel in ${boot}, and --kernel names none`);
    found.kernel = readKernel(resolve(file));
    dom0.bytes('/guest/vmlinux', found.kernel.bytes);
    return file;
  });
  const { xen, kernel } = found;
  if (kernel) look("Linux's modules", undefined, () => addModules(base, dom0, kernel, options));
  if (options.driver) look('the driver', undefined, () => addDriver(base, kernel, options.driver!));

  look('busybox', 'busybox-static', () => {
    const file = system.file(system.find('busybox') ?? fail('there is no busybox'));
    system.addAs(base, '/bin/busybox', file);
    base.bytes('/etc/passwd', 'root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n');
    base.bytes('/etc/group', 'root:x:0:\nnogroup:x:65534:\n');
    base.bytes('/etc/hosts', '127.0.0.1 localhost\n::1 localhost\n');
    addScript(base, '/lab/common.sh', 'common.sh');
    addScript(base, '/init', 'tiny-init.sh');
    return file;
  });
  for (const name of options.programs ?? []) {
    look(basename(name), undefined, () => addProgram(base, system, name));
  }

  look('Node', undefined, () => {
    if (!options.root && arch !== process.arch) {
      throw new Error(`name a folder of unpacked ${arch} packages, with Node, in --root`);
    }
    const own = options.root && system.find('node');
    const file = own ? system.file(own) : process.execPath;
    // Every domain would spend time and memory on its symbols.
    common.file('/usr/bin/node', file, system.addAs(common, '/usr/bin/node', file)?.loadedSize);
    for (const name of ['agent.js', 'collect.js']) common.file(`/lab/${name}`, asset(name));
    addScript(common, '/init', 'guest-init.sh');
    return file;
  });

  const utils = `xen-utils-${xen?.series ?? 'VERSION'} and xenstore-utils`;
  look("Xen's tools", options.tools ? undefined : utils, () => {
    const libraries = join(system.root, 'usr/lib');
    const matching = newest(libraries, new RegExp(`^xen-${xen?.series ?? ''}$`));
    const folder = options.tools ?? matching ?? newest(libraries, /^xen-\d/);
    if (!folder) throw new Error(`there are none in ${libraries}, and --tools names none`);
    found.tools = addTools(dom0, resolve(folder), system);
    for (const name of ['dom0.js', 'oxenstored.conf']) dom0.file(`/lab/${name}`, asset(name));
    addScript(dom0, '/opt/xen/bin/start-toolstack', 'start-toolstack.sh');
    addScript(dom0, '/init', 'dom0-init.sh');
    return folder;
  });
  const problem = mismatch(options, found.tools, xen?.series);
  if (problem) findings.push({ name: 'matching tools', ok: false, detail: `${problem}.` });

  const guests = Object.values(options.guests);
  const { systemd = options.dom0Systemd || guests.some((each) => each.systemd) } = options;
  const { hvm = guests.some((each) => each.type === 'hvm') } = options;
  const from = (folder: string | true): System =>
    folder === true ? system : new System(resolve(folder), arch);
  if (systemd) {
    look('systemd', 'systemd', () => addSystemd(withSystemd, from(systemd)));
    dom0.archives('/guest/systemd', [withSystemd]);
  }
  if (hvm && kernel && found.tools) {
    look('the device model', 'qemu-system-xen and seabios', () => {
      dom0.file(...found.tools!.hvmLoader);
      return addDeviceModel(dom0, from(hvm), kernel.file);
    });
    look("a C compiler with Xen's headers", 'gcc and libxen-dev', () => addMemoryLoader(dom0));
  }

  look('the project', undefined, () => addProject(common, options));
  look('the machine', undefined, () => {
    found.shape = fit(arch, { base, common, systemd: withSystemd, dom0, dom0Layers }, options);
    if (isCheck && found.qemu) tryMachine(found.qemu, found.shape, options);
    const { cpus, memory, accelerator } = found.shape;
    const usual = accelerator === 'kvm' ? 'KVM' : 'emulation (TCG)';
    const how = options.counted ? 'counted instructions' : usual;
    return `QEMU with ${how}, ${cpus} CPU${cpus > 1 ? 's' : ''} and ${memory} MiB`;
  });
  return { ...found, findings, dom0Layers };
}

/** @internal */
export type Inputs = ReturnType<typeof findInputs>;
