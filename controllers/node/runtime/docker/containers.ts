import type Docker from "dockerode";
import type { Task } from "../../../../api/objects/task.ts";
import { graceMsOf } from "../../../../api/objects/task/accessors.ts";
import { bytes } from "../../../../api/schema/units.ts";
import { type Clock, sleep } from "../../../../system/clock.ts";
import { randomHex } from "../../../../system/digest.ts";
import { messageOf } from "../../../../system/errors.ts";
import type { Logger } from "../../../../system/log.ts";
import { type Launch, NETWORK_ROLE, StartError } from "../runtime.ts";
import {
  type Attachment,
  combine,
  containerName,
  DockerLabel,
  labelsOf,
  networkConfig,
  pauseConfig,
  processConfig,
} from "./container-config.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";
import type { ImageCache } from "./images.ts";
import { withInit } from "./init.ts";
import { SIGNALLING_GROUP } from "./podman.ts";
import { Sandboxes, sandboxRunOf } from "./sandboxes.ts";
import { settingsConfig } from "./settings-config.ts";

export interface DockerOptions {
  engine: Engine;
  images: ImageCache;
  clock: Clock;
  log: Logger;
  agentId: string;
  attach(task: Task): Promise<Attachment>;
}

/** Makes this agent's containers, each in its network, and removes them. */
export class Containers {
  readonly sandboxes: Sandboxes;
  readonly #options: DockerOptions;
  readonly #engine: Engine;

  constructor(options: DockerOptions) {
    this.#options = options;
    this.#engine = options.engine;
    this.sandboxes = new Sandboxes(options.clock, (id) =>
      this.remove(id).catch((error: unknown) =>
        options.log.debug({ error: messageOf(error) }, "could not remove a sandbox yet"),
      ),
    );
  }

  /** Removes this agent's containers that `isWanted` disowns, and sandboxes that nothing is in. */
  async sweep(isWanted: (assignmentKey: string) => boolean): Promise<void> {
    const containers = await this.#engine.call((docker) =>
      docker.listContainers({
        all: true,
        filters: { label: [`${DockerLabel.agent}=${this.#options.agentId}`] },
      }),
    );
    const joined = new Set(
      containers
        .filter(({ State }) => State === "running")
        .map(({ HostConfig }) => HostConfig.NetworkMode),
    );
    for (const { Id, Labels, Created } of containers) {
      const [key, run] = [Labels[DockerLabel.assignment], Labels[DockerLabel.sandbox]];
      const fresh = run === undefined && this.#options.clock.date() / 1000 - Created < 3600;
      const wanted =
        key === undefined
          ? fresh || this.sandboxes.has(run) || joined.has(`container:${Id}`)
          : isWanted(key);
      if (!wanted) await this.remove(Id);
    }
  }

  close(): Promise<void> {
    return this.sandboxes.discardIdle();
  }

  inspect(name: string): Promise<Docker.ContainerInspectInfo | undefined> {
    return ignoring(
      [404],
      this.#engine.call((docker) => docker.getContainer(name).inspect()),
    );
  }

  /** What runs in a container, as opposed to its network. */
  async #processOf(launch: Launch): Promise<Docker.ContainerCreateOptions> {
    const { images } = this.#options;
    const { ref, container } = launch;
    if (ref.role === NETWORK_ROLE) return pauseConfig(await images.ensurePause());
    const { cpus, hasInit, hasSelinux, isPodman } = await this.#engine.facts();
    const { runAsNonRoot, runAsGroup } = container.securityContext ?? {};
    const needsImage = container.command === undefined || runAsNonRoot || runAsGroup !== undefined;
    const image = needsImage ? (await images.inspect(container.image ?? ""))?.Config : undefined;
    const imageUser = image?.User ?? "";
    const config = processConfig(launch, { cpus, imageUser, hasSelinux, isPodman });
    if (runAsNonRoot && /^(0*|root)(:|$)/.test(config.User ?? imageUser)) {
      throw new StartError(
        "task",
        "RunsAsRoot",
        `image ${container.image} runs as root, which runAsNonRoot forbids; set securityContext.runAsUser`,
      );
    }
    const { init } = container;
    const usual =
      hasInit && init !== false
        ? withInit(config, image ?? {}, graceMsOf(ref.task.spec), isPodman ? SIGNALLING_GROUP : [])
        : config;
    return init === undefined ? usual : combine(usual, { HostConfig: { Init: init } });
  }

  async create(name: string, launch: Launch): Promise<void> {
    const { agentId } = this.#options;
    const { ref, container } = launch;
    const { mayLimitDisk } = await this.#engine.facts();
    const config = combine(
      {
        name,
        Labels: { ...container.containerLabels, ...labelsOf(ref, agentId) },
        HostConfig: settingsConfig(launch),
      },
      await this.#processOf(launch),
      await this.#networkOf(name, launch),
    );
    const create = (extra: Docker.HostConfig): Promise<unknown> =>
      ignoring([409], this.#engine.createContainer(combine(config, { HostConfig: extra })));
    const disk = container.resources?.limits?.disk;
    // Whether the driver has quotas turned on shows only by trying. Either way the agent measures too.
    if (disk !== undefined && mayLimitDisk) {
      await ignoring([400, 500], create({ StorageOpt: { size: String(bytes(disk)) } }));
    }
    // A conflict means that an earlier call made it, or is still making it.
    while ((await create({})) === undefined && (await this.inspect(name)) === undefined) {
      await sleep(this.#options.clock, 50);
    }
  }

  async #networkOf(
    name: string,
    { ref, joinsNetwork, hosts }: Launch,
  ): Promise<Docker.ContainerCreateOptions> {
    const { attach, images, agentId } = this.#options;
    const joining = (id: string): Docker.ContainerCreateOptions => ({
      HostConfig: { NetworkMode: `container:${id}` },
    });
    if (joinsNetwork) return joining(containerName({ ...ref, role: NETWORK_ROLE }));
    const attachment = await attach(ref.task);
    const own = networkConfig(ref.task.spec, attachment, hosts);
    // Names and a chosen address belong to one task, so those cannot take turns in a sandbox.
    const isPlain = attachment.aliases.length === 0 && attachment.address === undefined;
    const run = ref.role === undefined && isPlain ? sandboxRunOf(ref.task) : undefined;
    if (run === undefined) return own;
    const sandbox = await this.sandboxes.enter(run, name, async () => {
      const Labels = { [DockerLabel.agent]: agentId, [DockerLabel.sandbox]: run };
      const config = combine(
        { name: `orchctl-sandbox-${randomHex(6)}`, Labels },
        pauseConfig(await images.ensurePause()),
        own,
      );
      const container = await this.#engine.createContainer(config);
      await this.#engine.call(() => container.start());
      return container.id;
    });
    return sandbox === undefined ? own : joining(sandbox);
  }

  /** One that belongs to no task. The caller removes it. */
  createTemporary(config: Docker.ContainerCreateOptions): Promise<Docker.Container> {
    const Labels = { [DockerLabel.agent]: this.#options.agentId };
    return this.#engine.createContainer({ Entrypoint: ["/never-started"], ...config, Labels });
  }

  /** Runs `work` on a container of its own, which is then removed. */
  async withTemporary(
    config: Docker.ContainerCreateOptions,
    work: (container: Docker.Container) => Promise<unknown>,
  ): Promise<void> {
    const container = await this.createTemporary(config);
    try {
      await work(container);
    } finally {
      await this.remove(container.id);
    }
  }

  async remove(name: string, force: boolean = true): Promise<void> {
    try {
      await ignoring(
        [404],
        this.#engine.call((docker) => docker.getContainer(name).remove({ force, v: true })),
      );
    } catch (error) {
      // Its removal may already have been under way.
      if (
        !(error instanceof EngineRefusal && error.status === 409) ||
        (await this.inspect(name)) !== undefined
      ) {
        throw error;
      }
    }
  }
}
