import { join } from "node:path";
import { sha256 } from "../../system/digest.ts";
import { cached } from "./cache.ts";
import { Child } from "./child.ts";
import { Docker } from "./docker.ts";

const PACKAGES =
  "postgresql,redis-server,nginx-light,python3,python3-psycopg2,python3-redis,curl,git";

/** From the release and the package sources of this machine, so it needs no registry of images. */
const BOOTSTRAP = `set -e
. /etc/os-release
sources=$(ls /etc/apt/sources.list /etc/apt/sources.list.d/"$ID".sources 2>/dev/null || true)
mmdebstrap --quiet --variant=apt --include=${PACKAGES} \\
  --customize-hook='chroot "$1" sh -c "ln -s /usr/lib/postgresql/*/bin/* /usr/local/bin"' \\
  "$VERSION_CODENAME" debian.tar $sources`;

/** Gives each engine the image `debian`, with real Postgres, Redis, nginx and Python in it. */
export async function importDebian(engines: readonly Docker[]): Promise<void> {
  const folder = await cached(`debian-${sha256(BOOTSTRAP).slice(0, 8)}`, (cwd) =>
    new Child(["sh", "-c", BOOTSTRAP], { cwd }).output(),
  );
  const path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
  await Promise.all(
    engines.map((docker) =>
      docker.run("import", "--change", path, join(folder, "debian.tar"), "debian"),
    ),
  );
}
