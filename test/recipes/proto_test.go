package recipes

import (
	"testing"
	"time"

	bootstrap "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_authz/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/header_mutation/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	tls "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	upstream "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"
	mesh "istio.io/api/mesh/v1alpha1"
	"sigs.k8s.io/yaml"
)

// parse refuses unknown fields, and runs the rules of every message, those inside a
// typed_config too.
func parse(recipe string, into proto.Message) error {
	text, err := yaml.YAMLToJSONStrict([]byte(recipe))
	if err != nil {
		return err
	}
	if err := protojson.Unmarshal(text, into); err != nil {
		return err
	}
	return protorange.Range(into.ProtoReflect(), func(path protopath.Values) error {
		if message, ok := path.Index(-1).Value.Interface().(protoreflect.Message); ok {
			if validator, ok := message.Interface().(interface{ ValidateAll() error }); ok {
				return validator.ValidateAll()
			}
		}
		return nil
	})
}

func TestEnvoy(t *testing.T) {
	const verifierName, verifierIdleTimeout = "sdjwt-operator-verifier.sdjwt-system.svc", 2 * time.Minute
	for _, recipe := range documents(t, "static_resources") {
		var config bootstrap.Bootstrap
		must(t, parse(recipe, &config))

		verifier := config.GetStaticResources().GetClusters()[0]
		var secure tls.UpstreamTlsContext
		var options upstream.HttpProtocolOptions
		must(t, verifier.GetTransportSocket().GetTypedConfig().UnmarshalTo(&secure))
		must(t, verifier.GetTypedExtensionProtocolOptions()[string(proto.MessageName(&options))].UnmarshalTo(&options))
		validation := secure.GetCommonTlsContext().GetValidationContext()
		if names := validation.GetMatchTypedSubjectAltNames(); validation.GetTrustedCa() == nil || len(names) != 1 || names[0].GetMatcher().GetExact() != verifierName {
			t.Errorf("the verifier's certificate is checked by %v", validation)
		}
		if idle := options.GetCommonHttpProtocolOptions().GetIdleTimeout().AsDuration(); idle <= 0 || idle >= verifierIdleTimeout {
			t.Errorf("idle connections are kept for %s", idle)
		}

		check := func(recipe string) error { return parse(recipe, &bootstrap.Bootstrap{}) }
		refusesSpoiled(t, check, recipe, "path_prefix", "prefix_path", "unknown field")
		refusesSpoiled(t, check, recipe, ", timeout: 15s", "", "Timeout: value is required")
	}
}

func TestIstiosMeshConfig(t *testing.T) {
	check := func(recipe string) error { return parse(recipe, &mesh.MeshConfig{}) }
	for _, recipe := range documents(t, "extensionProviders") {
		must(t, check(recipe))
		refusesSpoiled(t, check, recipe, "pathPrefix", "path", "unknown field")
	}
}
