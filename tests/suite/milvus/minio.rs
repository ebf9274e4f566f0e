//! Reading MinIO's drive in place.

use serde_json::json;

use super::bucket::Bucket;
use super::minio_files::{DATA_FOLDER, Object, map};
use super::*;

const ROOT: &str = "minio/a-bucket/files";

fn put_object(folder: &Path, object: &Object<'_>) {
    object.files().into_iter().for_each(|(name, content)| put(folder.join(name), content));
}

/// A `volumes` folder whose bucket holds a folder's files. They take turns at being inline, one
/// part of several blocks, and several parts.
fn volumes_of(folder: &Path) -> TempDir {
    let volumes = tempfile::tempdir().unwrap();
    let format = json!({"format": "xl-single", "xl": {"sets": [["one"]]}});
    put(volumes.path().join("minio/.minio.sys/format.json"), format.to_string());
    for (turn, path) in files_in(folder).iter().enumerate() {
        let content = fs::read(folder.join(path)).unwrap();
        let object = match turn % 3 {
            0 => Object::inline(&content),
            1 => Object::in_parts(vec![&content], 100),
            _ => Object::in_parts(content.chunks(content.len() / 11 + 1).collect(), 32),
        };
        put_object(&volumes.path().join(ROOT).join(path), &object);
    }
    volumes
}

/// One segment, and the path and content of its log of texts.
fn small_volumes() -> (TempDir, PathBuf, Vec<u8>) {
    let bucket = Bucket::new();
    let log = bucket.rows("insert_log/1/2/10", &[(1, "a", 10)]).remove(3);
    let volumes = volumes_of(bucket.folder.path());
    let object = volumes.path().join(ROOT).join(&log);
    fs::remove_dir_all(&object).unwrap();
    (volumes, object, fs::read(bucket.path(&log)).unwrap())
}

#[test]
fn objects_read_as_the_files_that_were_put() {
    let name = "2.3.5/all_types";
    let volumes = volumes_of(&test_data(name));
    for source in [volumes.path(), &volumes.path().join(ROOT)] {
        let (collection, imported, _folder) = import(Import::new(source));
        assert_same_rows(&live_rows(&collection), &answers(name, "expected.jsonl"));
        assert_noted(&imported, "message queue");
    }
}

#[test]
fn a_docker_volume_imports_by_name_whatever_lies_beside_milvus_s_own_files() {
    let volumes = volumes_of(&test_data(INSTALLATION).join("data"));
    let at = |path: &str| volumes.path().join(path);
    let database = fs::read(test_data(INSTALLATION).join("etcd/member/snap/db")).unwrap();
    put(at("etcd/member/snap/db"), database);
    put_object(&at("minio/a-bucket/backup/monday/meta/full_meta.json"), &Object::inline(b"{}"));
    put(at("milvus/data/files/insert_log/1/2/3/100/4"), "a node's cache");
    put(at("minio/.minio.sys/buckets/a-bucket/files/insert_log/1/2/3/100/4"), "MinIO's own");

    let (collection, imported, _folder) = import(Import::new(&volumes).collection("tenants"));
    assert!(keys_of(&collection).into_iter().eq(0..20));
    assert_noted(&imported, "backup/monday");
}

#[test]
#[cfg(unix)]
fn a_volume_may_be_a_link_to_another_disk() {
    let (drive, volumes) = (volumes_of(&test_data(INSTALLATION).join("data")), Bucket::new());
    std::os::unix::fs::symlink(drive.path().join("minio"), volumes.path("minio")).unwrap();
    std::os::unix::fs::symlink(test_data(INSTALLATION).join("etcd"), volumes.path("etcd")).unwrap();
    assert_eq!(import(Import::new(&volumes.folder).collection("stream")).1.rows_left, 7);
}

#[test]
fn damage_is_found_by_minio_s_hashes() {
    type Damage = fn(&mut Vec<u8>);
    let flip_last: Damage = |content| *content.last_mut().unwrap() ^= 1;
    let part = format!("{DATA_FOLDER}/part.1");
    let cases: [(bool, &str, Damage, &str); 5] = [
        (true, "xl.meta", flip_last, "xl.meta: block 0 does not match its hash"),
        (true, "xl.meta", |meta| meta[40] ^= 1, "xl.meta does not match its checksum"),
        (true, "xl.meta", |meta| meta.truncate(meta.len() - 1), "xl.meta is cut short"),
        (false, &part, |part| part[200] ^= 1, "part.1: block 1 does not match its hash"),
        (false, &part, |part| part.truncate(132), "the data has 132 bytes, but xl.meta says"),
    ];
    for (is_inline, file, damage, words) in cases {
        let (volumes, folder, log) = small_volumes();
        let block_size = if is_inline { 1 << 20 } else { 100 };
        put_object(&folder, &Object { is_inline, ..Object::in_parts(vec![&log], block_size) });
        let mut content = fs::read(folder.join(file)).unwrap();
        damage(&mut content);
        put(folder.join(file), content);
        assert_refused(Import::new(&volumes), ErrorKind::Corrupt, &[words]);
        assert!(dump_text(Dump::new(&volumes)).1[0].contains(words));
    }
    for lost in ["xl.meta", &part] {
        let (volumes, folder, log) = small_volumes();
        put_object(&folder, &Object::in_parts(vec![&log], 100));
        fs::remove_file(folder.join(lost)).unwrap();
        assert_refused(Import::new(&volumes), ErrorKind::Corrupt, &[lost, "MinIO lost a file"]);
    }
}

#[test]
fn what_only_minio_can_read_is_refused_by_name() {
    let system = |key| ("MetaSys", map(vec![(key, vec![1_u8].into())]));
    for (member, words) in [
        (system("X-Minio-Internal-compression"), "compression"),
        (system("X-Minio-Internal-Server-Side-Encryption-Iv"), "encryption"),
        (system("x-minio-internal-transition-status"), "another tier"),
        (("EcM", 2.into()), "several drives"),
        (("EcN", 1.into()), "several drives"),
    ] {
        let (volumes, folder, log) = small_volumes();
        put_object(&folder, &Object { overrides: vec![member], ..Object::inline(&log) });
        assert_refused(Import::new(&volumes), ErrorKind::Unsupported, &[words, "mc mirror"]);
    }
    let (volumes, ..) = small_volumes();
    let format = json!({"format": "xl", "xl": {"sets": [["one", "two"]]}});
    put(volumes.path().join("minio/.minio.sys/format.json"), format.to_string());
    assert_refused(
        Import::new(&volumes),
        ErrorKind::Unsupported,
        &["format.json", "several drives"],
    );
}

#[test]
fn the_newest_version_counts_unless_it_is_free() {
    let (volumes, folder, log) = small_volumes();
    let (free, delete_marker) = ((1, 2), (0, 2));
    put_object(&folder, &Object { newer: vec![free], ..Object::inline(&log) });
    assert_eq!(import(Import::new(&volumes)).0.schema().fields().len(), 2);
    put_object(&folder, &Object { newer: vec![free, delete_marker], ..Object::inline(&log) });
    assert_eq!(import(Import::new(&volumes)).0.schema().fields().len(), 1);
}

#[test]
fn an_object_cannot_claim_more_than_its_files_hold() {
    let (one, huge) = (rmpv::Value::from(1), rmpv::Value::from(1_u64 << 60));
    let list = |items: &[&rmpv::Value]| items.iter().copied().cloned().collect();
    for (overrides, words) in [
        (vec![("Size", huge.clone()), ("PartSizes", list(&[&huge]))], "but xl.meta says"),
        (
            vec![
                ("Size", 2.into()),
                ("PartSizes", list(&[&one; 2])),
                ("PartNums", list(&[&one; 2])),
            ],
            "its parts",
        ),
        (vec![("EcBSize", 0.into())], "EcBSize"),
        (vec![("MetaUsr", vec![0_u8; 1 << 20].into())], "the limit is 1048576"),
        (vec![("MetaUsr", (0..40).fold(one.clone(), |inner, _| list(&[&inner])))], "a version"),
    ] {
        let (volumes, folder, log) = small_volumes();
        put_object(&folder, &Object { overrides, ..Object::in_parts(vec![&log], 100) });
        assert_refused(Import::new(&volumes), ErrorKind::Corrupt, &[words]);
    }
}

#[test]
fn an_object_dumps_by_its_folder_or_any_of_its_files() {
    let (_volumes, folder, log) = small_volumes();
    put_object(&folder, &Object::in_parts(vec![&log], 100));
    for path in [folder.join(DATA_FOLDER).join("part.1"), folder.join("xl.meta"), folder] {
        let (text, damage) = dump_text(Dump::new(path).rows());
        assert!(text.contains(r#"{"field_101":"a"}"#) && damage.is_empty(), "{text}{damage:?}");
    }
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_of_a_real_minio_import_as_the_same_objects_do_from_a_bucket() {
    let volumes = public_files("minio-2.6.15/volumes");
    let [in_place, copied] = [&volumes, &public_files("storage-v2-2.6.15")].map(|source| {
        let (collection, imported, _folder) = import(Import::new(source));
        let time = ebbstore::Timestamp::from_raw(465_794_434_212_823_057);
        (counts(&imported), rows_of(&collection.snapshot().unwrap().as_of(time).unwrap()))
    });
    assert_eq!((in_place.0, &in_place.1[0]["mood"]), ([6, 0, 6, 0, 0], &json!("sad")));
    assert_eq!(in_place, copied);

    let (text, damage) = dump_text(Dump::new(&volumes));
    assert!(
        text.contains("\n?     unknown     6       6  79.1 KiB  465790283016050320\n"),
        "{text}"
    );
    assert_eq!((text.lines().count(), damage.len()), (5, 0));
}
