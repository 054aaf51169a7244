import { capped } from "../../../system/bytes.ts";
import { summed } from "../../../system/digest.ts";
import { CONTENT } from "../../objects/image.ts";
import { DIGEST_PATTERN, digestSchema } from "../../objects/task/images.ts";
import { array, object } from "../../schema/schema.ts";
import { ApiError, notFound } from "../../wire/status.ts";
import { bodyOf, json, type Reply } from "../call.ts";
import type { Authorized } from "../request.ts";
import { contentIdOf, missingContent } from "../storage/content.ts";
import { describeAction, type Target } from "../target.ts";

const MAX_CONTENT_BYTES = 32 * 2 ** 30;

const askSchema = object("", { digests: array("", digestSchema, { maxItems: 10_000 }) }, [
  "digests",
]);

/** By digest: GET reads, and PUT stores. A POST of digests says which of them are missing. */
export async function content({ server, call }: Authorized, target: Target): Promise<Reply> {
  const { verb, namespace, name: digest = "" } = target;
  await server.cache.sync();
  if (verb === "create") {
    const { digests } = await bodyOf(call, askSchema);
    return json({ missing: await missingContent(server, namespace, digests) });
  }
  if (verb !== "get" && verb !== "update") {
    throw new ApiError("MethodNotAllowed", `it is not possible to ${describeAction(target)}`);
  }
  if (!new RegExp(`^${DIGEST_PATTERN}$`).test(digest)) {
    throw new ApiError("BadRequest", "content is named sha256: and then its digest in hex");
  }
  const id = contentIdOf(server, namespace, digest);
  if (verb === "get") {
    if ((await server.blobs.size(id)) === undefined) throw notFound(CONTENT.plural, digest);
    return { kind: "bytes", type: "application/octet-stream", content: server.blobs.read(id) };
  }

  const tooLarge = (): Error =>
    new ApiError("RequestEntityTooLarge", "a layer has a limit of 32 GiB");
  const checked = summed(capped(call.bytes(), MAX_CONTENT_BYTES, tooLarge), (found) => {
    if (`sha256:${found}` !== digest) {
      throw new ApiError("BadRequest", `what was sent does not have the digest ${digest}`);
    }
  });
  return json(await server.blobs.put(id, checked));
}
