import { posix } from "node:path";
import type { Container } from "../../objects/task/container.ts";
import { sha256 } from "../../../system/digest.ts";
import type { ConvertContext } from "../context.ts";
import { slug } from "../names.ts";
import type { FieldLocation } from "../field-location.ts";
import { packing } from "./builds.ts";
import { lastOfEach, type Scoped } from "./layers.ts";
import type { Loader } from "./loader.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import type { LongMount } from "./service-schema.ts";
import { quantityOfSize } from "./shapes.ts";
import type { Backing, Stores } from "./stores.ts";

export type Mount = NonNullable<Container["volumeMounts"]>[number] & {
  /** Absent for an anonymous volume, which each replica has to itself. */
  backing?: Backing;
  /** Its path is relative, so only this machine has it. */
  local?: boolean;
  location: FieldLocation;
};

type Unnamed = Omit<Mount, "name">;

export function mountsOf({ fields }: ComposeService, project: Project, stores: Stores): Mount[] {
  const volumes = fields.items("volumes").map(({ value, location, scope }) => ({
    value: typeof value === "string" ? parseShort(value, location) : value,
    location,
    scope,
  }));
  const grants = (["configs", "secrets"] as const).flatMap((section) =>
    fields.items(section).flatMap(({ value, location }) => {
      const { source, target, mode, uid, gid } =
        typeof value === "string" ? { source: value } : value;
      const found = stores.data(
        section,
        { value: source, location },
        { defaultMode: mode ?? 0o444, uid, gid },
      );
      const mountPath = posix.resolve(
        section === "secrets" ? "/run/secrets" : "/",
        target ?? source,
      );
      return found ? [{ mountPath, subPath: found.key, backing: found.backing, location }] : [];
    }),
  );
  const mounts = [
    ...fields.every("shm_size").map(({ value, location }) => inMemory("/dev/shm", value, location)),
    ...fields.items("tmpfs").map(({ value, location }) => tmpfsOf(value, location)),
    ...lastOfEach(volumes, ({ value }) => posix.resolve(value.target)).flatMap(
      (entry) => mountOf(entry, project, stores) ?? [],
    ),
    ...grants,
  ];
  // An anonymous volume is found again by this name, so it depends on nothing but the path.
  return lastOfEach<Unnamed>(mounts, ({ mountPath }) => mountPath).map((mount) => ({
    name: `${slug(posix.basename(mount.mountPath), 20)}-${sha256(mount.mountPath).slice(0, 4)}`,
    ...mount,
  }));
}

const KNOWN_OPTION = /^(r[ow]|z|Z|nocopy|cached|delegated|consistent|r?private)$/;

/** `[SOURCE:]TARGET[:OPTIONS]` */
function parseShort(written: string, location: FieldLocation): LongMount {
  if (/^[A-Za-z]:\\|^[A-Za-z]:\/[^:]*:\//.test(written)) {
    throw location.refusal("a Windows path cannot be mounted on a Linux node; use a relative path");
  }
  const parts = written.split(":");
  const anonymous = parts.length === 1 || (parts.length === 2 && /^r[ow]$/.test(parts[1] ?? ""));
  const [source, target = "", flags = "", ...extra] = anonymous ? [undefined, ...parts] : parts;
  if (source === "") throw location.refusal("its source is empty; is a variable not set?");
  if (!target.startsWith("/") || extra.length > 0) {
    throw location.refusal(`"${written}" must be [SOURCE:]/TARGET[:OPTIONS]`);
  }
  const options = flags.split(",").filter(Boolean);
  for (const option of options.filter((each) => !KNOWN_OPTION.test(each))) {
    if (/^(ro|read)/i.test(option)) {
      location.warnGravely(`"${option}" is not the option ro, so it would be writable`);
    } else location.warn(`the option ${option} is not honoured`);
  }
  return {
    source,
    target,
    read_only: options.includes("ro") || undefined,
    volume: { nocopy: options.includes("nocopy") },
    bind: { selinux: options.find((option) => option === "z" || option === "Z") },
  };
}

function mountOf(
  { value, location, scope }: Scoped<LongMount>,
  { loader }: Project,
  stores: Stores,
): Unnamed | undefined {
  const { source, target, type = /^[./~]/.test(source ?? "") ? "bind" : "volume" } = value;
  const mountPath = posix.resolve(target);
  const common = { mountPath, readOnly: value.read_only, subPath: value.volume?.subpath, location };
  if (type === "tmpfs") return { ...common, ...inMemory(mountPath, value.tmpfs?.size, location) };
  if (type === "bind") {
    if (!source) throw location.refusal("a bind needs a source; is a variable not set?");
    return hostMountOf(common, { value: source, location, scope }, value.bind, loader);
  }
  if (type !== "volume") {
    location.at("type").warnGravely(`is not honoured: nothing would be mounted at ${mountPath}`);
    return undefined;
  }
  if (!source) return common;
  const found = stores.volume({ value: source, location }, value.volume?.nocopy !== true);
  if (!("scope" in found)) return { ...common, backing: found };
  return hostMountOf(
    { ...common, readOnly: found.readOnly ?? common.readOnly },
    found,
    value.bind,
    loader,
  );
}

const RELABEL = { z: "Shared", Z: "Private" } as const;

function hostMountOf(
  mount: Unnamed,
  { value: written, scope }: Scoped<string>,
  { create_host_path: creates, selinux }: LongMount["bind"] = {},
  loader: Loader,
): Unnamed {
  if (creates === false) {
    mount.location.at("bind", "create_host_path").warn("is not honoured: a missing folder is made");
  }
  const path = loader.pathOf(written, scope);
  const local = !written.startsWith("/") || written.startsWith(`${scope.folder}/`);
  const hostPath = { path, relabel: selinux && RELABEL[selinux] };
  return bindOf({ ...mount, backing: { hostPath }, local }, path, loader.context);
}

/** Under `deploy`, what a task only reads of the project's folder is shipped, so that any node can run it. */
function bindOf(bind: Unnamed, path: string, context: ConvertContext): Unnamed {
  const { local, readOnly, location } = bind;
  const { isRelease, packer, temporaryFolders = [] } = context;
  const content =
    isRelease && local && readOnly ? packing(location, () => packer?.files(path)) : undefined;
  if (content !== undefined) return { ...bind, backing: { files: { content } }, local: false };

  const way =
    "Mount it :ro and use `orchctl deploy`, which ships the files, or use a named volume for data.";
  if (temporaryFolders.some((folder) => `${path}/`.startsWith(`${folder}/`))) {
    throw location.refusal(
      `would bind the service to ${path}, which is deleted with this Run. ${way}`,
    );
  }
  if (isRelease && local && !readOnly) {
    location.warn(
      "is writable, so it is not shipped, and the service can run only on this machine. Add :ro to ship it, or use a named volume for data",
    );
  }
  return bind;
}

/** `TARGET[:OPTIONS]` */
function tmpfsOf(written: string, location: FieldLocation): Unnamed {
  const [target = "", flags = ""] = written.split(":");
  if (!target.startsWith("/")) throw location.refusal('must start with "/"');
  const options = flags.split(",").filter(Boolean);
  const size = quantityOfSize(options.find((each) => each.startsWith("size="))?.slice(5) ?? "");
  const lost = options.filter(
    (each) =>
      !/^(r[ow]|no(exec|suid|dev)|mode=1777)$/.test(each) && !(size && each.startsWith("size=")),
  );
  if (lost.length > 0) location.warn(`the option ${lost.join()} is not honoured`);
  return {
    ...inMemory(posix.resolve(target), size, location),
    readOnly: options.includes("ro") || undefined,
  };
}

function inMemory(
  mountPath: string,
  sizeLimit: string | undefined,
  location: FieldLocation,
): Unnamed {
  return { mountPath, backing: { emptyDir: { medium: "Memory", sizeLimit } }, location };
}
