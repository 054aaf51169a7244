// Builds each Image, as tasks: one builds it on a node, and one stores it in the cluster.

import { type Image, Images, repositoryOf } from "../../../api/objects/image.ts";
import {
  controllerId,
  isDeleting,
  keyOf,
  ownerId,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../../api/objects/namespace.ts";
import { Nodes } from "../../../api/objects/node.ts";
import { type Release, Releases } from "../../../api/objects/release.ts";
import { type Task, Tasks } from "../../../api/objects/task.ts";
import { clusterImagesOf } from "../../../api/objects/task/accessors.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { byText, sameJson } from "../../../system/json.ts";
import { runAll } from "../../../system/lifetime.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { managerKey, Reconciler } from "../../loop/reconciler.ts";
import { collectImages } from "./collect.ts";
import { planImage } from "./plan.ts";
import { taskFor } from "./tasks.ts";

export const runImages: Loop = (context, signal) => {
  const { client } = context;
  const images = informerOf(context, Images);
  const nodes = informerOf(context, Nodes);
  const jobs = informerOf(context, Tasks, { labelSelector: Label.image });
  const pending = informerOf(context, Tasks, { fieldSelector: "status.phase=Pending" });
  const jobsOf = jobs.index((task) => controllerId(task));
  const imagesWantedBy = (task: Task): string[] =>
    task.status.details?.refusals?.some(({ filter }) => filter === "Platform")
      ? clusterImagesOf(task.spec).map((name) => keyOf(refInNamespace(task, name)))
      : [];
  const unplacedUsersOf = pending.index(imagesWantedBy);

  const releases = informerOf(context, Releases, { fieldSelector: "status.phase=Progressing" });
  const storedLaterBy = (release: Release): string[] =>
    (release.status.steps ?? []).flatMap(({ role, state, subject = "" }) =>
      role === "Store" && state === "Waiting"
        ? [keyOf(refInNamespace(release, subject.slice(subject.indexOf("/") + 1)))]
        : [],
    );
  const releasesStoringLater = releases.index(storedLaterBy);
  const beingStored = images.index(({ status }) =>
    status.phase === "Storing" ? "all" : undefined,
  );

  /** Its engine has the earlier build's steps in its cache. */
  const lastBuilderOf = (image: Image): string | undefined =>
    images
      .list()
      .filter(
        (other) =>
          other.metadata.namespace === image.metadata.namespace &&
          repositoryOf(other) === repositoryOf(image),
      )
      .toSorted((a, b) => byText(b.metadata.creationTimestamp, a.metadata.creationTimestamp))
      .flatMap(({ status }) => status.variants ?? [])[0]?.nodeName;

  async function reconcile(key: string, stop: AbortSignal): Promise<void> {
    const image = images.get(key);
    if (image === undefined || isDeleting(image)) return;
    const users = Array.from(unplacedUsersOf(key));
    const { status, remove, create } = planImage(
      image,
      Array.from(jobsOf(ownerId(image))),
      nodes.list(),
      users,
    );

    // A result is on record before the task that has it goes.
    if (!sameJson(status, image.status)) {
      await images.caughtUp(await client.updateStatus(Images, image, status), stop);
    }
    for (const { metadata } of remove) {
      // The node of one that is lost would never confirm.
      await ignoreErrors(["NotFound"], client.delete(Tasks, metadata, { force: true }));
      await jobs.caughtUp(() => jobs.get(metadata)?.metadata.uid !== metadata.uid, stop);
    }
    // An export slows the engine down. With no other node to fetch the image, the rollout goes first.
    const storesLater = releasesStoringLater(key).size > 0 && nodes.list().length === 1;
    for (const job of create.filter(({ step }) => step === "build" || !storesLater)) {
      const namespace = await client.get(Namespaces, { name: image.metadata.namespace ?? "" });
      const draft = taskFor(image, job, {
        hostAccess: hasHostAccess(namespace),
        preferredNode: lastBuilderOf(image),
      });
      await jobs.caughtUp(await client.create(Tasks, draft), stop);
    }
  }

  const reconciler = new Reconciler({ ...context, reconcile })
    .watch(images)
    .watch(jobs, managerKey(Images))
    .watch(pending, imagesWantedBy)
    .watch(releases, storedLaterBy)
    .watch(nodes, () => Array.from(beingStored("all"), ({ metadata }) => keyOf(metadata)));
  return runAll(signal, [
    (stop) => reconciler.run(stop),
    (stop) => collectImages(context, images, stop),
  ]);
};
