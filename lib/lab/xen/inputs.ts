// Finds what the lab boots, and lays it out in layers. Each thing that is missing is named.
import { readFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';

import { ifShown } from '../../support/files';
import type { Settled } from '../options';
import { readElf } from './elf';
import { addDeviceModel, addMemoryLoader, addScript, addSystemd, asset } from './extras';
import { findModules, newest, readModule, releaseOf, unpackKernel } from './kernel';
import { Layer } from './layer';
import { addProject } from './project';
import { type Arch, isFile, onPath, System } from './system';
import { readXen, Tools, type XenImage } from './toolstack';

const MODULES = ['xen-privcmd', 'xen-evtchn', 'xen-gntalloc', 'xen-gntdev', 'xenfs'];
/** In the order of loading. A kernel that lacks them makes do with a serial port. */
const VIRTIO = ['_ring', '', '_pci_modern_dev', '_pci_legacy_dev', '_pci', '_console'];
const PER_ARCH = {
  x64: { qemu: 'qemu-system-x86_64', qemuPackage: 'qemu-system-x86', linux: 'linux-image-amd64' },
  arm64: {
    qemu: 'qemu-system-aarch64',
    qemuPackage: 'qemu-system-arm',
    linux: 'linux-image-arm64',
  },
};
const USERS = 'root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n';
const GROUPS = 'root:x:0:\nnogroup:x:65534:\n';
const HOSTS = '127.0.0.1 localhost\n::1 localhost\n';

/** One thing that the lab needs. */
export interface Finding {
  name: string;
  ok: boolean;
  /** Where it is, or else what is wrong and which of Debian's packages has it. */
  detail: string;
}

/** @internal */
export class Inputs {
  readonly findings: Finding[] = [];
  /** All that a tiny guest has. */
  readonly base = new Layer();
  /** What every other domain has too: Node and the project. */
  readonly common = new Layer(this.base);
  readonly systemd = new Layer(this.common);
  readonly dom0 = new Layer(this.common);
  readonly arch: Arch;
  xen: XenImage | undefined;
  qemu = '';
  kernel: { file: string; release: string; bytes: Buffer } | undefined;
  tools: Tools | undefined;
  private readonly system: System;

  constructor(private readonly options: Settled) {
    this.look('Xen', undefined, () => this.findXen());
    this.arch = options.arch ?? this.xen?.arch ?? (process.arch === 'arm64' ? 'arm64' : 'x64');
    this.system = new System(resolve(options.root ?? '/'), this.arch);
    const { qemuPackage, linux } = PER_ARCH[this.arch];
    this.look('QEMU', qemuPackage, () => this.findQemu());
    this.look('Linux', options.kernel ? undefined : linux, () => this.findKernel());
    if (this.kernel) this.look("Linux's modules", undefined, () => this.addModules());
    if (options.driver) this.look('the driver', undefined, () => this.addDriver());
    this.look('busybox', 'busybox-static', () => this.addBase());
    for (const name of options.programs ?? []) {
      this.look(basename(name), undefined, () => this.addProgram(name));
    }
    this.look('Node', undefined, () => this.addNode());
    const utils = `xen-utils-${this.xen?.series ?? 'VERSION'} and xenstore-utils`;
    this.look("Xen's tools", options.tools ? undefined : utils, () => this.addTools());
    const mismatch = this.mismatch(this.xen?.series);
    if (mismatch) this.findings.push({ name: 'matching tools', ok: false, detail: `${mismatch}.` });
    this.addExtras();
    this.look('the project', undefined, () => this.addProject());
  }

  /** What dom0 unpacks, in order. */
  get dom0Layers(): Layer[] {
    return [this.base, this.common, ...(this.options.dom0Systemd ? [this.systemd] : []), this.dom0];
  }

  /** `find` returns where the thing is, or throws. */
  look(name: string, debian: string | undefined, find: () => string): void {
    try {
      this.findings.push({ name, ok: true, detail: find() });
    } catch (error) {
      const { code, path, message } = error as NodeJS.ErrnoException;
      const why = code === 'ENOENT' && path ? `there is no ${path}` : message.replace(/\.$/, '');
      const remedy = debian ? ` Debian has it in ${debian}.` : '';
      this.findings.push({ name, ok: false, detail: `${why}.${remedy}` });
    }
  }

  /** Says what is wrong if these tools cannot run guests on a Xen of that series. */
  mismatch(series: string | undefined): string | undefined {
    const { tools, options } = this;
    const isUnused = options.toolstack === false && Object.keys(options.guests ?? {}).length === 0;
    if (isUnused || !series || !tools?.series || series === tools.series) return undefined;
    return (
      `the image is Xen ${series}, and the tools in ${tools.folder} are for Xen ${tools.series}. ` +
      'Name the folder of the matching ones with --tools'
    );
  }

  private findXen(): string {
    const { xen: file, arch, argo = true } = this.options;
    if (!file) throw new Error('name the image of a Xen that has Argo with --xen');
    const xen = (this.xen = readXen(file));
    if (arch && arch !== xen.arch) throw new Error(`${file} is for ${xen.arch}, and not ${arch}`);
    if (argo && !xen.hasArgo) {
      throw new Error(`${file} was built without Argo (CONFIG_ARGO), as Debian's own Xen is`);
    }
    return `${file}, Xen ${xen.series ?? 'of an unknown release'}${xen.hasArgo ? ' with Argo' : ''}`;
  }

  private findQemu(): string {
    const { qemu } = PER_ARCH[this.arch];
    this.qemu = onPath(qemu) ?? '';
    if (!this.qemu) throw new Error(`there is no ${qemu} on the PATH`);
    return this.qemu;
  }

  private findKernel(): string {
    const boot = join(this.system.root, 'boot');
    const file = this.options.kernel ?? newest(boot, /^vmlinuz-\d/);
    if (!file) throw new Error(`there is no kernel in ${boot}, and --kernel names none`);
    const bytes = unpackKernel(file);
    this.kernel = { file: resolve(file), bytes, release: releaseOf(file, bytes) };
    this.dom0.bytes('/guest/vmlinux', bytes);
    return file;
  }

  private addModules(): string {
    const { file, release } = this.kernel!;
    const folder = this.options.kernelModules ?? findModules(file, release, this.system.root);
    if (!folder) throw new Error(`none are there for ${release}: name them with --kernel-modules`);
    for (const name of [...MODULES, ...(this.options.modules ?? [])]) {
      const bytes = readModule(folder, name);
      if (bytes) this.base.bytes(`/modules/${name}.ko`, bytes);
    }
    for (const [i, part] of VIRTIO.entries()) {
      const bytes = ifShown(() => readModule(folder, `virtio${part}`));
      if (bytes) this.dom0.bytes(`/lab/virtio/${i}.ko`, bytes);
    }
    return folder;
  }

  private addDriver(): string {
    const file = this.options.driver!;
    const release = /vermagic=(\S+)/.exec(readFileSync(file, 'latin1'))?.[1];
    if (!release) throw new Error(`${file} is not a kernel module`);
    if (this.kernel && release !== this.kernel.release) {
      throw new Error(`${file} is for Linux ${release}, and not ${this.kernel.release}`);
    }
    this.base.file('/modules/xen-argo.ko', file);
    return file;
  }

  private addBase(): string {
    const { base, system } = this;
    const path = system.find('busybox');
    if (!path) throw new Error('there is no busybox');
    system.addAs(base, '/bin/busybox', system.file(path));
    base.link('/usr/bin/env', '../../bin/busybox');
    base.bytes('/etc/passwd', USERS);
    base.bytes('/etc/group', GROUPS);
    base.bytes('/etc/hosts', HOSTS);
    addScript(base, '/lab/common.sh', 'common.sh');
    addScript(base, '/init', 'tiny-init.sh');
    return system.file(path);
  }

  /** It keeps its path if that is one of the system's, since programs look for each other there. */
  private addProgram(name: string): string {
    const { base, system } = this;
    const path = name.includes('/') ? resolve(name) : system.find(name);
    if (!path) throw new Error(`there is no ${name} on the PATH`);
    const source = isFile(system.file(path)) ? system.file(path) : path;
    const first = `/usr/local/bin/${basename(path)}`;
    const keepsPath = /^\/(usr|s?bin|lib|opt)\//.test(path) && path !== first;
    system.addAs(base, keepsPath ? path : first, source);
    if (keepsPath) base.link(first, path);
    return source;
  }

  private addNode(): string {
    const { common, system, options } = this;
    if (!options.root && this.arch !== process.arch) {
      throw new Error(`name a folder of unpacked ${this.arch} packages, with Node, in --root`);
    }
    const own = options.root && system.find('node');
    const file = own ? system.file(own) : process.execPath;
    system.addAs(common, '/usr/bin/node', file);
    // Every domain would spend time and memory on its symbols.
    common.file('/usr/bin/node', file, readElf(file)?.loadedSize);
    for (const name of ['agent.js', 'collect.js']) common.file(`/lab/${name}`, asset(name));
    addScript(common, '/init', 'guest-init.sh');
    return file;
  }

  private addTools(): string {
    const { dom0, system, xen } = this;
    const libraries = join(system.root, 'usr/lib');
    const debian =
      newest(libraries, new RegExp(`^xen-${xen?.series ?? ''}$`)) ?? newest(libraries, /^xen-\d/);
    const folder = this.options.tools ?? debian;
    if (!folder) throw new Error(`there are none in ${libraries}, and --tools names none`);
    this.tools = new Tools(resolve(folder), system);
    this.tools.addTo(dom0);
    for (const name of ['dom0.js', 'oxenstored.conf']) dom0.file(`/lab/${name}`, asset(name));
    addScript(dom0, '/opt/xen/bin/start-toolstack', 'start-toolstack.sh');
    addScript(dom0, '/init', 'dom0-init.sh');
    return folder;
  }

  private addExtras(): void {
    const { options, kernel, tools, dom0 } = this;
    const guests = Object.values(options.guests ?? {});
    const { systemd = options.dom0Systemd || guests.some((each) => each.systemd) } = options;
    const { hvm = guests.some((each) => each.type === 'hvm') } = options;
    const systemOf = (choice: string | true): System =>
      choice === true ? this.system : new System(resolve(choice), this.arch);
    if (systemd) {
      this.look('systemd', 'systemd', () => {
        addSystemd(this.systemd, systemOf(systemd));
        dom0.archives('/guest/systemd', [this.systemd]);
        return systemOf(systemd).root;
      });
    }
    if (!hvm || !kernel || !tools) return;
    this.look('the device model', 'qemu-system-xen and seabios', () => {
      addDeviceModel(dom0, systemOf(hvm), kernel.file);
      tools.addHvmLoader(dom0);
      return systemOf(hvm).root;
    });
    this.look("a C compiler with Xen's headers", 'gcc and libxen-dev', () => {
      addMemoryLoader(dom0);
      return 'gcc';
    });
  }

  private addProject(): string {
    const { common, options } = this;
    addProject(common, options);
    for (const [path, source] of Object.entries(options.files ?? {})) common.tree(path, source);
    return options.folder;
  }
}
