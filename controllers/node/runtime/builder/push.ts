import type { Readable } from "node:stream";
import { Images, variantFor } from "../../../../api/objects/image.ts";
import { refInNamespace } from "../../../../api/objects/meta.ts";
import { clusterImageOf, type ImageJob, registryOf } from "../../../../api/objects/task/images.ts";
import { lines } from "../../../../system/bytes.ts";
import { parseJson, textAt, unsafeCast } from "../../../../system/json.ts";
import { onAbort } from "../../../../system/lifetime.ts";
import { ignoring } from "../docker/engine.ts";
import { loginFor } from "../runtime.ts";
import type { Job } from "./job.ts";

/** The engine pushes only under a name that it has, so the image bears that name for as long as this takes. */
export async function pushImage(
  job: Job,
  { image, to, hostAccess }: NonNullable<ImageJob["push"]>,
): Promise<void> {
  const { client, engine, images, launch, content, print, signal } = job;
  const { task } = launch.ref;
  const built = await client.get(Images, refInNamespace(task, clusterImageOf(image) ?? ""), {
    signal,
  });
  const variant = variantFor(built, job.platform);
  if (variant === undefined) throw new Error(`${image} is not built for ${job.platform}`);
  await images.ensure(
    { container: { image }, logins: [], stored: { variant, content } },
    ({ message }) => print(`${message}\n`),
    signal,
  );
  const authconfig = loginFor(await job.logins(task, signal), registryOf(to)) ?? {
    serveraddress: "",
  };
  const [, repo = "", tag = ""] = /^(.*):([^:]*)$/.exec(to) ?? [];

  await images.holdingName(to, async () => {
    const earlier = await images.inspect(to);
    if (earlier !== undefined && hostAccess !== true) {
      throw new Error(
        `this node has an image called ${to}, which other namespaces may run; push under a new tag, such as the commit, or grant host access`,
      );
    }
    await engine.call((docker) => docker.getImage(variant.tag).tag({ repo, tag }));
    try {
      const reply = unsafeCast<Readable>(
        await engine.call((docker) => docker.getImage(to).push({ authconfig })),
      );
      onAbort(signal, () => reply.destroy());
      let digest: string | undefined;
      for await (const line of lines(reply)) {
        const event = parseJson(line);
        const error = textAt(event, "error");
        if (error !== undefined) throw new Error(`${to} cannot be pushed: ${error}`);
        digest ??= textAt(event, "aux", "Digest");
      }
      if (digest === undefined) throw new Error(`the push of ${to} was broken off`);
      print(`Pushed ${to} as ${digest}\n`);
    } finally {
      if (earlier === undefined) {
        await ignoring(
          [404, 409],
          engine.call((docker) => docker.getImage(to).remove()),
        );
      }
    }
  });
}
