# shellcheck shell=bash disable=SC2154 # ../lib.sh sets $ci
# Apache Kafka from its Maven artefacts, as a folder and as an image. Both have
# the official image's layout and take its KAFKA_* settings.

# kafka_home prints the folder that stands for the image's /opt/kafka.
kafka_home() { cached kafka make_kafka_home "$ci"/kafka/*; }

# kafka_rootfs prints a folder with rootfs.tar, for `docker import`.
kafka_rootfs() { cached kafka-image make_kafka_rootfs "$ci"/kafka/*; }

fetch_kafka_jars() {
	mvn --batch-mode --quiet --file "$ci/kafka/pom.xml" dependency:copy-dependencies \
		-DincludeScope=runtime -DoutputDirectory="$1"
}

make_kafka_home() {
	local home=$1 jars tool class
	jars=$(cached kafka-jars fetch_kafka_jars "$ci/kafka/pom.xml")
	mkdir "$home"/{bin,libs,defaults}
	cp -l "$jars"/*.jar "$home/libs"
	cp "$ci/kafka/start" "$home/bin"
	cp "$ci/kafka/log4j2.yaml" "$ci/kafka/server.properties" "$home/defaults"
	sed 's/INFO/WARN/; s/SYSTEM_OUT/SYSTEM_ERR/' "$ci/kafka/log4j2.yaml" >"$home/defaults/tools-log4j2.yaml"
	while read -r tool class; do
		cat >"$home/bin/kafka-$tool.sh" <<-EOF
			#!/bin/sh
			home=\$(dirname "\$0")/..
			exec java -XX:TieredStopAtLevel=1 -Dlog4j2.configurationFile="\$home/defaults/tools-log4j2.yaml" -cp "\$home/libs/*" $class "\$@"
		EOF
	done <<-EOF
		acls org.apache.kafka.tools.AclCommand
		broker-api-versions org.apache.kafka.tools.BrokerApiVersionsCommand
		cluster org.apache.kafka.tools.ClusterTool
		configs kafka.admin.ConfigCommand
		console-consumer org.apache.kafka.tools.consumer.ConsoleConsumer
		topics org.apache.kafka.tools.TopicCommand
		run-class
	EOF
	chmod +x "$home"/bin/*
}

make_kafka_rootfs() {
	local root=$1/root home applet
	need_packages busybox
	home=$(kafka_home)
	mkdir -p "$root"/{bin,usr/bin,opt,tmp,etc/kafka/{docker,secrets},mnt/shared/config,var/lib/kafka/data}
	cp -r "$home" "$root/opt/kafka"
	mkdir "$root/opt/kafka/config"
	jlink --output "$root/opt/java" --no-header-files --no-man-pages \
		--add-modules java.se,jdk.crypto.ec,jdk.management,jdk.security.auth,jdk.unsupported,jdk.zipfs
	"$root/opt/java/bin/java" -Xshare:dump >/dev/null

	cp /bin/bash /bin/busybox "$root/bin"
	for applet in $(busybox --list); do
		[[ -e $root/bin/$applet ]] || ln -s busybox "$root/bin/$applet"
	done
	ln -s /bin/env "$root/usr/bin/env"
	# The system libraries that the shells and the runtime load.
	{ ldd /bin/bash /bin/busybox "$root"/opt/java/lib/{server/libjvm,libjava,libzip,libnet,libnio}.so; } |
		grep -oP '\s\K/(usr/)?lib\S+' | sort -u | xargs cp --dereference --parents --target-directory "$root"
	# Compression libraries inside the jars were linked against these.
	cp --dereference --parents /lib/*-linux-gnu/lib{dl.so.2,pthread.so.0,rt.so.1} "$root"

	printf '#!/bin/sh\nexec /opt/kafka/bin/start /opt/kafka/config\n' >"$root/etc/kafka/docker/run"
	chmod +x "$root/etc/kafka/docker/run"
	printf 'root:x:0:0::/:/bin/sh\nappuser:x:1000:1000::/tmp:/bin/sh\n' >"$root/etc/passwd"
	chmod -R a+rX "$root"
	chmod 1777 "$root/tmp"
	chown -R 1000:1000 "$root"/{opt/kafka/config,etc/kafka/secrets,mnt/shared/config,var/lib/kafka}
	tar --create --numeric-owner --file "$1/rootfs.tar" --directory "$root" .
	rm -rf "$root"
}
