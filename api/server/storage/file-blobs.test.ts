import { blobsContract } from "../../../test/support/blobs-contract.ts";
import { useLab } from "../../../test/support/lab.ts";
import { FileBlobs } from "./file-blobs.ts";

const lab = useLab();

blobsContract(() => new FileBlobs(`${lab.folder}/blobs`));
